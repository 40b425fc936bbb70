"""The list of commands, and the options and QGIS tool of each that has no module of its own."""

from dataclasses import replace

from geoppp.cli import analyses, demo, options, regression, simulate
from geoppp.cli.before_after import BEFORE_AFTER
from geoppp.cli.command_record import Command, Tool
from geoppp.cli.compare import COMPARE
from geoppp.cli.hotspots import HOTSPOTS
from geoppp.cli.option_record import Option, in_panel, refused
from geoppp.cli.rates import RATES
from geoppp.cli.scan import CLUSTER_LAYERS, SCAN

DEMO = Command(
    "demo",
    demo.demo,
    "Copy a simulated city to DIR and analyse it. No file that is there is ever replaced.",
    (Option("folder", "folder", None, "Where to put the files.", "geoppp-demo", metavar="[DIR]"),),
)

MULTITYPE = Command(
    "multitype",
    regression.multitype,
    "Which features of a place go with one type of event over another.",
    (
        replace(options.EVENTS, kind="table"),
        Option(
            "--formula",
            "text",
            None,
            'Such as "offense ~ log(income) + renters".',
            required=True,
            metavar="F",
        ),
        replace(options.WINDOW, help=f"{options.WINDOW.help} The maps need them."),
        *options.COVARIATES,
        Option(
            "--baseline",
            "text",
            "Type to compare the others with",
            "The type to compare the others with. By default the commonest.",
            metavar="TYPE",
            advanced=False,
        ),
        options.WRITE_EVENTS,
        options.AREA,
        options.OUT_OF,
        *options.SMOOTHING,
        replace(
            options.TIME,
            help="The date, for the formula's terms of time. Several columns, such as a date and a "
            "clock, are joined into one called time.",
            syntax="Use it only to join them: a formula names a single column itself.",
        ),
        replace(
            options.STREETS,
            label="Streets to map the probabilities on",
            help="Centre lines, to map the probabilities on. Each event then takes the covariates "
            "of the nearest one, and the formula may name their columns.",
            parameter="MAPPED_STREETS",
            advanced=True,
        ),
        options.SNAP,
        options.ZONES,
        *options.GROUPS,
        *options.SELECTION,
        *options.CHECKS,
        replace(
            options.SE,
            choices={
                "auto": "Automatic",
                "pcf-ratios": "Pair correlation ratios",
                **options.BLOCK_ERRORS,
                "placebo": "Placebo covariates",
            },
        ),
        *options.PCF_RATIOS,
        *options.BLOCKS,
        options.SEED,
        *options.IN_AND_OUT,
    ),
    Tool(
        "What goes with each type of event (multitype)",
        "Finds which features of a place go with one type of event over another: robbery over "
        "theft, or cases over controls. It needs no population figures.\n"
        "Choose the events, the field with their type, the study area and some covariates.\n"
        "You get odds ratios with intervals that allow for clustering, a map of the zones where "
        "the model misses, a map of each type's probability, and a report. To see another type, "
        "right-click a layer and choose <i>Styles</i>.",
        {
            "residuals": "Residuals by zone",
            "probabilities": "Events with probabilities",
            "segments": "Street segments",
            "coefficients": "Coefficients",
            "smoothed_zones": "Smoothed estimates by zone",
        },
    ),
)

INTENSITY = Command(
    "intensity",
    regression.intensity,
    "Which features of a place go with more events, per km², km of street or resident.",
    (
        options.EVENTS_OR_COUNTS,
        options.WINDOW_OR_STREETS,
        options.STREETS,
        Option("--formula", "text", None, 'Such as "~ log(income) + renters".', "~ 1", metavar="F"),
        *options.COVARIATES,
        replace(
            options.EXPOSURE,
            metavar="NAME",
            syntax="It may name a covariate, or a column of the streets.",
        ),
        replace(
            options.TIME,
            help=f"{options.TIME.help} Rates are then per year, with maps of their change.",
            advanced=False,
        ),
        options.PERIOD,
        *options.SMOOTHING,
        *options.BY_AREA,
        options.EXPOSURE_COLUMN,
        options.EXPOSURE_PER_KM2,
        options.SNAP,
        replace(options.ZONES, help=f"{options.ZONES.help} They also name any hotspots."),
        *options.GROUPS,
        *options.SELECTION,
        *options.CHECKS,
        Option(
            "--envelope",
            "switch",
            "Test the clustering against simulations",
            "Compare the events' K function with those of patterns simulated from the fit.",
            panel="Checking the model",
        ),
        Option(
            "--simulations",
            "integer",
            "Simulations for that test",
            "With --envelope, the number of patterns to simulate. By default 199.",
            panel="Checking the model",
        ),
        Option(
            "--scan",
            "switch",
            "Scan for clusters that the covariates do not explain",
            "Find clusters that the covariates do not explain. Each gets the classical p-value, "
            "and one that allows for the fitted clustering.",
            panel="Scan for clusters",
        ),
        options.MAX_RADIUS,
        options.MAX_SHARE,
        options.SCAN_REPLICATES,
        replace(options.HOTSPOTS, help=f"{options.HOTSPOTS.help} With --smooth, that map is used."),
        *options.SCORING,
        Option(
            "--method",
            "choice",
            "Estimator",
            "Automatic is the latent field or, if standard errors or a shape of the clustering are "
            "chosen, the composite likelihood. The weighted and quasi-likelihood improve on that "
            "when events cluster strongly.",
            default="auto",
            choices={
                "cl": "Composite likelihood",
                "wcl": "Weighted composite likelihood",
                "ql": "Quasi-likelihood",
                "auto": "Automatic",
                "field": "Latent field",
            },
        ),
        Option(
            "--pcf",
            "choice",
            "Shape of the clustering",
            "The family of the pair correlation function, which describes the clustering.",
            default="auto",
            choices={
                "auto": "Automatic",
                "thomas": "Thomas",
                "matern": "Matérn",
                "cauchy": "Cauchy",
                "lgcp": "Log-Gaussian",
            },
            metavar="FAMILY",
        ),
        *options.RATE_ERRORS,
        options.CELL_SIZE,
        options.SEED,
        *options.IN_AND_OUT,
        options.WRITE_MEMBERS,
    ),
    Tool(
        "What goes with more events (intensity)",
        "Finds which features of a place go with more events: per km², per km of street or per "
        "resident.\n"
        "Choose the events, the study area and some covariates. To study one type of event, "
        "filter the layer or select its events first.\n"
        "You get rate ratios with intervals that allow for clustering, a map of the zones where "
        "the model misses, a map of the expected events per km², and a report.",
        {
            "residuals": "Residuals by zone",
            "hotspots": "Hotspots",
            **CLUSTER_LAYERS,
            "coefficients": "Coefficients",
            "smoothed_zones": "Smoothed estimates by zone",
            "segments": "Street segments",
            "trends": "Trends by zone",
            "residuals_by_period": "Residuals by zone and period",
            "smoothed_segments": "Smoothed estimates by street segment",
        },
        {"intensity": "Expected events per km²", "smoothed_intensity": "Smoothed events per km²"},
    ),
)

MARKS = Command(
    "marks",
    analyses.marks,
    "The mean of a value attached to events, such as a response time, with its interval.",
    (
        replace(
            options.EVENTS,
            kind="table",
            help=f"{options.EVENTS.help} With dates, places are optional.",
        ),
        Option(
            "--column",
            "field",
            "Fields to average",
            "A column of numbers to average.",
            required=True,
            repeats=True,
            parameter="VALUE_FIELDS",
        ),
        options.WINDOW,
        Option(
            "--time",
            "field",
            "Date field, to resample in time",
            "A column of dates or numbers, to resample in time. Give it if events close in time "
            "are alike, rather than those close in space.",
            parameter="TIME_FIELD",
            advanced=False,
        ),
        Option(
            "--statistic",
            "text",
            "Function of the means",
            "A function of the means, such as: loss / minutes. By default the means themselves.",
            metavar="EXPR",
            names_fields=True,
        ),
        *in_panel(
            "Bootstrap",
            Option(
                "--method",
                "choice",
                "Bootstrap",
                "The local one suits events whose density varies from place to place. Piecewise "
                "and smoothed are for resampling in time.",
                default="local",
                choices={
                    "local": "Local blocks",
                    "circular": "Circular blocks",
                    "piecewise": "Piecewise time transformation",
                    "smoothed": "Smoothed time transformation",
                },
            ),
            Option(
                "--block-size",
                "number",
                "Block size (metres, or days)",
                "The side of a block: in metres or, in time, in days or the column's unit. By "
                "default chosen from the data.",
                metavar="SIZE",
            ),
            Option(
                "--bandwidth",
                "number",
                "How far a block may move (metres, or days)",
                "How far a block may move, in the same unit. By default chosen from its size.",
                metavar="SIZE",
            ),
            Option(
                "--wrap",
                "switch",
                "Wrap round the edges",
                "Wrap blocks round a period of time, or a rectangular study area.",
            ),
            Option("--replicates", "integer", "Resamples", "The number of resamples.", 2000),
        ),
        options.SEED,
        *options.without_maps(options.IN_AND_OUT),
    ),
    Tool(
        "Mean of a value at events (marks)",
        "Gives the mean of a value that each event carries, such as a response time or a loss, "
        "with an interval that allows for nearby events having similar values.\n"
        "Events are resampled in blocks of space or, if you choose a date field, of time.\n"
        "You get a table and a report. There is no map.",
        {"coefficients": "Means with intervals"},
    ),
)

DENSITY = Command(
    "density",
    analyses.density,
    "A kernel map of events per km², or per km of street.",
    (
        options.EVENTS,
        options.WINDOW_OR_OUTLINE,
        options.STREETS,
        options.BANDWIDTH,
        *options.WEIGHTS,
        replace(options.HOTSPOTS, advanced=False),
        replace(
            options.ZONES,
            label="Zones that name the hotspots",
            help="Polygons, such as police beats, that name the hotspots. By default the study "
            "area's.",
            panel="Prediction",
        ),
        *options.SCORING,
        options.SNAP,
        options.CELL_SIZE,
        *options.IN_AND_OUT,
    ),
    Tool(
        "Map events per km² (kernel density)",
        "Smooths the events into a map of events per km², corrected for the edges and holes of "
        "the study area. With streets, it maps events per km along them.\n"
        "It can outline the hotspots, and score them on later events.",
        {"hotspots": "Hotspots", "segments": "Street segments"},
        {"intensity": "Events per km²"},
    ),
)

RISK = Command(
    "risk",
    analyses.risk,
    "Where cases are commoner than controls, and whether by more than chance.",
    (
        options.EVENTS,
        replace(options.TYPE_FIELD, required=True),
        replace(options.CASE, required=True),
        Option(
            "--case",
            "list",
            "Other values for cases",
            "Any further value that marks a case.",
            parameter="MORE_CASES",
            dialog_only=True,
        ),
        replace(options.WINDOW, required=True),
        options.OUT_OF,
        options.BANDWIDTH,
        options.PERMUTATIONS,
        options.CELL_SIZE,
        options.SEED,
        *options.IN_AND_OUT,
    ),
    Tool(
        "Map cases against controls (relative risk)",
        "Maps where cases are commoner than controls, outlines where the excess is more than "
        "chance would give, and tests whether risk varies at all.\n"
        "The tests take each case to arise independently. Infections, repeat victims and "
        "households break that, and make the p-values too small.",
        {"raised_risk": "Areas of raised risk"},
        {"log_risk": "Log relative risk"},
    ),
)

NEAR_REPEAT = Command(
    "near-repeat",
    analyses.near_repeat,
    "Whether the risk is raised near an event, for a time after it.",
    (
        options.EVENTS,
        replace(options.DATES_OR_DAYS, required=True),
        Option(
            "--distances",
            "text",
            "Edges of the distance bands (metres)",
            "The edges of the bands of distance, such as 0,1,100,200, where the first band is the "
            "same place. The last may be inf. By default chosen from the data.",
            metavar="M,M,...",
            advanced=False,
        ),
        Option(
            "--days",
            "text",
            "Edges of the time bands (days)",
            "The edges of the bands of time, such as 0,7,14. A band holds its lower edge and not "
            "its upper. The last may be inf. By default chosen from the data.",
            metavar="N,N,...",
            advanced=False,
        ),
        Option(
            "--metric",
            "choice",
            "Distance",
            "How distance is measured. Manhattan adds the distances east and north, as the Near "
            "Repeat Calculator does.",
            default="straight",
            choices={"straight": "Straight line", "manhattan": "Manhattan"},
        ),
        Option(
            "--no-trends",
            "switch",
            "Use the classical test",
            "Use the classical test. It shuffles dates over the whole map and period, so places "
            "with different trends pass for near repeats.",
        ),
        options.PERMUTATIONS,
        options.SEED,
        *options.READING,
        *options.without_maps(options.OUTPUTS),
        *refused("--join adds a table to a window, and near-repeat takes none.", *options.JOINS),
    ),
    Tool(
        "Test for near repeats",
        "Tests whether the risk is raised near an event for a time after it, as is often found "
        "for burglary.\n"
        "To study one type of event, filter the layer or select its events first.\n"
        "You get a table of ratios by distance and time, a sentence, and a report. There is no "
        "map.",
        {"near_repeats": "Ratios by distance and time"},
    ),
)

SIMULATE = Command(
    "simulate",
    simulate.simulate,
    "Simulate events with a known intensity and clustering, to try a method on.",
    (
        Option(
            "process",
            "text",
            None,
            ", ".join(simulate.PROCESSES) + ".",
            required=True,
            metavar="PROCESS",
        ),
        replace(options.WINDOW, help="Polygons that make up the study area.", required=True),
        Option(
            "--intensity",
            "text",
            None,
            "Events per km². For lgcp with several types, TYPE=N.",
            repeats=True,
            metavar="N",
        ),
        Option(
            "--coefficient",
            "text",
            None,
            "Or a log-linear intensity: Intercept=8, log(income)=-1.",
            repeats=True,
            metavar="TERM=VALUE",
        ),
        replace(
            options.EXPOSURE, help="Counts that the coefficients give a rate of.", metavar="NAME"
        ),
        options.EXPOSURE_PER_KM2,
        replace(
            options.PERIOD, help="Draw dates from these days. Rates are then yearly.", panel=None
        ),
        *in_panel(
            "Clustering",
            Option("--variance", "number", None, "Its strength, for lgcp and thomas.", metavar="V"),
            Option("--scale", "number", None, "Its range, or repulsion's.", metavar="M"),
            Option(
                "--loading",
                "text",
                None,
                "Each type's weight on a shared field.",
                repeats=True,
                metavar="TYPE=A",
            ),
            Option("--shared-scale", "number", None, "That field's range.", metavar="M"),
            replace(options.CELL_SIZE, help="For lgcp: the cells of the hidden fields."),
        ),
        options.CRS,
        options.ACCEPT,
        options.SEED,
        *options.COVARIATES,
        *options.JOINS,
        replace(options.GEOPACKAGE, help="Write the events here.", required=True),
        *options.WRITING,
    ),
)

COMMANDS = {
    command.name: command
    for command in (
        DEMO, HOTSPOTS, MULTITYPE, INTENSITY, BEFORE_AFTER, COMPARE, RATES, MARKS, DENSITY, RISK,
        SCAN, NEAR_REPEAT, SIMULATE,
    )
}  # fmt: skip
