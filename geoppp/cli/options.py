"""The options that several commands take.

`--help`, the manual's pages and the QGIS dialogs are all made from these records. After a change,
run `python -m geoppp.cli.dialogs > qgis_plugin/dialogs.json`.
"""

from dataclasses import replace

from geoppp.cli.option_record import Option, in_panel, refused

# The events and where they could be

EVENTS = Option(
    "events",
    "points",
    "Events",
    "One point for each incident or case. Points that share an address are all kept.",
    required=True,
    repeats=True,
    metavar="EVENTS",
    syntax="Give a layer, or a table with coordinates. Several files, or a folder, are stacked.",
)
EVENTS_OR_COUNTS = replace(
    EVENTS,
    kind="table",
    help=f"{EVENTS.help} With --count, the rows may be polygons, or have the codes of areas.",
)
WINDOW = Option(
    "--window",
    "polygons",
    "Study area",
    "Polygons, such as census tracts, that make up the study area. Events outside them are left "
    "out and counted.",
    advanced=False,
)
WINDOW_OR_STREETS = replace(WINDOW, help=f"{WINDOW.help} Optional with --streets.")
WINDOW_OR_OUTLINE = replace(WINDOW, help=f"{WINDOW.help} By default an outline of the events.")
STREETS, SNAP = in_panel(
    "Streets",
    Option(
        "--streets",
        "lines",
        "Streets",
        "Centre lines. The events are then moved onto them, rates are per km of street, and "
        "hotspots are segments.",
        advanced=False,
    ),
    Option(
        "--snap",
        "number",
        "Streets: furthest that an event is moved (metres)",
        "Events further than this from any street are left out and counted. By default 50.",
        metavar="M",
    ),
)

# Reading them

CRS = Option(
    "--crs",
    "text",
    "CRS of layers that have none",
    "The CRS of inputs that carry none, such as EPSG:27700. The word local means plain metres.",
    metavar="CRS",
)
ACCEPT = Option(
    "--accept",
    "list",
    "Accept the data as they are: kinds of refusal",
    "Your word that the data are right as they are. Give the kind that a refusal or a note names. "
    "The output records it.",
    repeats=True,
    metavar="KIND",
)
READING = in_panel(
    "Events",
    Option(
        "events",
        "tables",
        "More layers of events",
        "Such as other months. Their rows are added to the events, matching fields by name.",
        parameter="MORE_EVENTS",
        dialog_only=True,
    ),
    Option("--x", "field", None, "The column of longitude or easting."),
    Option("--y", "field", None, "The column of latitude or northing."),
    Option(
        "--where",
        "text",
        "Use only events where",
        "A condition that events must meet, such as: offense = 'Robbery' and year(date) >= 2023.",
        repeats=True,
        metavar="EXPR",
        syntax="Of several, they must meet each.",
        names_fields=True,
    ),
    Option(
        "--count",
        "field",
        "Field with the number of events in each row",
        "The column that says how many events a row stands for, if not one.",
        parameter="COUNT_FIELD",
    ),
    CRS,
    Option(
        "--missing",
        "list",
        "Values that mean missing",
        "A value that means missing: 888 in any column of the events or the study area, or "
        "age=888 in one.",
        repeats=True,
        metavar="[COL=]V",
    ),
    Option(
        "--unique",
        "field",
        "Keep one event for each value of",
        "Keep one row for each value of a column, such as the incident number, or for each "
        "combination of several.",
        repeats=True,
        parameter="UNIQUE_FIELDS",
    ),
    Option(
        "--timezone",
        "text",
        "Time zone for times that are in UTC",
        "Convert UTC times to this zone, such as America/New_York.",
        metavar="ZONE",
    ),
    Option(
        "--date-order",
        "choice",
        "Order of dates",
        "How to read dates that do not show it themselves, such as 01/02/2024, or weeks.",
        default="auto",
        choices={
            "auto": "As the dates show",
            "dmy": "Day, month, year",
            "mdy": "Month, day, year",
            "ymd": "Year, month, day",
            "isoweek": "Year and ISO week, from Monday",
            "epiweek": "Year and epidemiological week, from Sunday",
        },
    ),
    Option(
        "--merge",
        "list",
        "Types to group",
        "Group types under a new name, as in Violent=Robbery,Assault.",
        repeats=True,
        metavar="NEW=A,B",
    ),
    ACCEPT,
)
JOINS = in_panel(
    "Window",
    Option(
        "--join",
        "tables",
        "Tables to join to the study area",
        "A table, such as a census, to join to the study area. Identifiers match despite lost "
        "zeros or a census prefix. Its columns are then used by name.",
        repeats=True,
        parameter="JOIN_TABLES",
    ),
    Option(
        "--join-on",
        "list",
        "Fields to join by",
        "GEOID if both call it that, or GEOID=GEO_ID for the study area's and the table's. By "
        "default the only pair that matches. Give one for all the tables, or one for each.",
        repeats=True,
        metavar="A[=B]",
    ),
)

# Time

TIME = Option(
    "--time",
    "field",
    "Date field",
    "The column of dates. Several, such as a date and a clock, are joined into one called time.",
    repeats=True,
    panel="Time",
    syntax="Two columns may be typed as DATE,CLOCK.",
    parameter="TIME_FIELDS",
)
DATES_OR_DAYS = replace(
    TIME,
    help="A column of dates, or of numbers of days. Several, such as a date and a clock, are "
    "joined.",
    panel=None,
    syntax="",
    advanced=False,
)
PERIOD = Option(
    "--period",
    "text",
    "Period on record",
    "The days on record, such as 2021-01-01/2023-12-31. By default from the first event to the "
    "last.",
    metavar="FIRST/LAST",
    panel="Time",
)

# Covariates. A dialog has pickers of layers for these.

COVARIATES = in_panel(
    "Covariates",
    Option(
        "--raster",
        "text",
        None,
        "A raster. PATH may end in |band= and a number or a name.",
        repeats=True,
        metavar="NAME=PATH",
    ),
    Option(
        "--distance",
        "text",
        None,
        "Metres to the nearest feature. PATH may end in |along=STREETS.",
        repeats=True,
        metavar="NAME=PATH",
    ),
    Option(
        "--near",
        "text",
        None,
        "1 within a radius of the features, which is chosen from the data. PATH may end in the "
        "metres to choose from, as @100,200,400.",
        repeats=True,
        metavar="NAME=PATH",
    ),
    Option(
        "--density",
        "text",
        None,
        "Features per km² within RADIUS metres.",
        repeats=True,
        metavar="NAME=PATH@RADIUS",
    ),
    Option(
        "--polygons",
        "text",
        None,
        "A column of polygons other than the window's.",
        repeats=True,
        metavar="COLUMN=PATH",
    ),
)
EXPOSURE = Option(
    "--exposure",
    "field",
    "Population at risk: field of the study area",
    "The study area's column of people at risk, such as residents. Rates are then per person, "
    "not per km².",
    advanced=False,
    layer="WINDOW",
)
EXPOSURE_COLUMN = Option(
    "--exposure",
    "text",
    "Population at risk: field of a joined table, or of the streets",
    "Its name, in place of a field of the study area.",
    parameter="EXPOSURE_COLUMN",
    dialog_only=True,
)
EXPOSURE_PER_KM2 = Option(
    "--exposure-per-km2",
    "switch",
    "The population at risk is per km²",
    "The population at risk is a density per km², not a count for each polygon or pixel.",
)

# Counts by area, and the people behind them

AREA, OUT_OF, POPULATION, STRATA, EXPECTED = in_panel(
    "Counts and populations",
    Option(
        "--area",
        "text",
        "For a table: field with each row's area",
        "The column of area codes in a table of counts, or of single cases. They are matched to a "
        "column of the study area, which code=GEOID names too.",
        metavar="COL[=WINDOW_COL]",
        names_fields=True,
    ),
    Option(
        "--out-of",
        "field",
        "Field with the number tested",
        "The number tested, of whom --count were positive. Those are of the type case, and the "
        "rest of the type control, in a column called type.",
    ),
    Option(
        "--population",
        "table",
        "Table of populations",
        "A table of the people at risk in each area, by stratum and year if it has them. "
        "Populations are interpolated between the years given.",
    ),
    Option(
        "--strata",
        "field",
        "Strata to standardise by",
        "A column, such as the age group, whose classes each have their own rate. The word none "
        "asks for crude rates.",
        repeats=True,
        parameter="STRATA_FIELDS",
    ),
    Option(
        "--expected",
        "text",
        "Field with expected counts from an outside standard",
        "A column of the counts or of the study area. They are used as they are, and never "
        "rescaled.",
        metavar="COL",
        names_fields=True,
    ),
)
BY_AREA = (AREA, OUT_OF, POPULATION, STRATA, EXPECTED)

# Cases and controls

TYPE_FIELD = Option(
    "--column",
    "field",
    "Field that tells cases from controls",
    "The column that tells cases from controls, such as the diagnosis.",
    parameter="TYPE_FIELD",
    advanced=False,
)
CASE = Option(
    "--case",
    "text",
    "Its value for cases",
    "That column's value for cases. Events with any other value are the controls.",
    repeats=True,
    metavar="VALUE",
    advanced=False,
)

# Standard errors

BLOCK_ERRORS = {
    "jackknife": "Block jackknife",
    "subsampling": "Subsampling",
    "poisson": "Poisson (ignores clustering)",
}
SE = Option(
    "--se",
    "choice",
    "Standard errors",
    "How the intervals allow for clustering. The default suits most data.",
    default="auto",
    choices={
        "auto": "Automatic",
        "pcf": "Fitted pair correlation",
        **BLOCK_ERRORS,
        "blocks": "Block variance",
        "thinned-bootstrap": "Thinned block bootstrap",
        "placebo": "Placebo covariates",
    },
    panel="Standard errors",
)
PCF_RATIOS = in_panel(
    "Standard errors",
    Option(
        "--max-distance",
        "number",
        "Range of clustering (metres)",
        "For pair correlation ratios: events further apart are taken to be independent.",
        metavar="M",
    ),
    Option(
        "--bandwidth",
        "number",
        "Smoothing of pair correlation ratios (metres)",
        "For pair correlation ratios: the smoothing distance. By default chosen from the data.",
        metavar="M",
    ),
)
BLOCKS = in_panel(
    "Standard errors",
    Option(
        "--block-size",
        "number",
        "Block size (metres)",
        "The side of a block, for the errors that use blocks. By default chosen from the data.",
        metavar="M",
    ),
    Option(
        "--overlap",
        "number",
        "Overlap of blocks (0 to 0.95)",
        "For the errors whose blocks can overlap: the share of a block that the next one covers.",
    ),
)
RATE_ERRORS = (
    SE,
    *BLOCKS,
    *refused("{flag} does not apply here. It goes with multitype's --se pcf-ratios.", *PCF_RATIOS),
)

# What both regressions can do with a fit

SELECTION = in_panel(
    "Choosing terms",
    Option(
        "--screen",
        "switch",
        "Screen many covariates first",
        "Let an elastic net drop the terms that do not help to predict other parts of the study "
        "area. Intervals are then too narrow.",
    ),
    Option(
        "--l1-ratio",
        "number",
        "Screening: share of the lasso (0 to 1)",
        "With --screen, the lasso's share of the penalty. At 1 it keeps one of several covariates "
        "that are alike; lower values keep more of them. By default 0.9.",
    ),
    Option(
        "--select",
        "switch",
        "Drop terms that are not significant",
        "Drop terms by backward selection, on tests that allow for clustering. Intervals are then "
        "too narrow.",
    ),
    Option(
        "--select-level",
        "number",
        "Dropping: largest p-value that stays",
        "With --select, terms with a p-value above this go. By default 0.05.",
        metavar="P",
    ),
    Option(
        "--keep",
        "list",
        "Terms that are never dropped",
        "A term of the formula that --screen and --select must keep.",
        repeats=True,
        metavar="TERM",
    ),
    Option(
        "--cross-validate",
        "switch",
        "Cross-validate on blocks",
        "Score how well each term predicts parts of the study area that it was not fitted to.",
    ),
    Option(
        "--cv-formula",
        "list",
        "Cross-validation: other formulas to compare",
        "The right-hand side of a formula for --cross-validate to score, in place of each term.",
        repeats=True,
        metavar="F",
        parameter="CV_FORMULAS",
        names_fields=True,
    ),
    Option(
        "--folds",
        "integer",
        "Cross-validation and screening: folds",
        "How many parts --cross-validate and --screen deal the blocks into. By default 5.",
    ),
    Option(
        "--cv-block-size",
        "number",
        "Cross-validation and screening: block size (metres)",
        "The side of the blocks that are held out. By default chosen from the data.",
        metavar="M",
    ),
)
CHECKS = in_panel(
    "Checking the model",
    Option(
        "--effects",
        "switch",
        "Add effect curves",
        "Show what the model predicts across the range of each covariate, with a 95% band.",
    ),
    Option(
        "--compare-se",
        "switch",
        "Compare the standard errors",
        "Show every standard error that applies, side by side. A finding that holds under all but "
        "the Poisson errors does not depend on the choice.",
    ),
)
SMOOTHING = in_panel(
    "Prediction",
    Option(
        "--smooth",
        "switch",
        "Add a smoothed map",
        "Add the best map of where events will be, which follows the events nearby as well as the "
        "covariates. It can show single addresses.",
        advanced=False,
    ),
    Option(
        "--exceedance",
        "number",
        "Smoothed map: chance of more than this many times the usual rate or odds",
        "With --smooth, map the chance of more than so many times the usual rate or odds, such as "
        "2. The chance of more than the usual is always mapped.",
        repeats=True,
        metavar="RATIO",
    ),
)
GROUPS = in_panel(
    "Groups",
    Option(
        "--by",
        "text",
        "Fit separately for each value of",
        "One fit for each value of a column, such as district, or of year(date). It goes with no "
        "option that chooses, checks or smooths a model.",
        metavar="COL",
        names_fields=True,
    ),
    Option(
        "--scheduler",
        "text",
        None,
        "Share the groups, or any simulations, over this Dask cluster, such as tcp://HOST:8786.",
        metavar="ADDRESS",
    ),
)
ZONES = Option(
    "--zones",
    "polygons",
    "Zones for the residuals",
    "Polygons, such as police beats, to give the residuals by. By default the study area's.",
    panel="Output",
)
WRITE_EVENTS = Option(
    "--events",
    "switch",
    "Add the events to the results",
    "Also write each event's exact place, all its columns and the probability of each type. Leave "
    "it off if the file will be passed on.",
    panel="Output",
    spellings=("--events/--no-events",),
    variable="write_events",
    advanced=False,
)
WRITE_MEMBERS = replace(
    WRITE_EVENTS,
    help="Also write the cases in each cluster, with their exact places and all their columns. "
    "Leave it off if the file will be passed on.",
    advanced=True,
)

# Maps, hotspots and scans

BANDWIDTH = Option(
    "--bandwidth",
    "number",
    "Smoothing distance (metres)",
    "The standard deviation of the Gaussian kernel. By default chosen from the data.",
    metavar="M",
    advanced=False,
)
CELL_SIZE = Option(
    "--cell-size",
    "number",
    "Cell size (metres)",
    "The side of the grid's cells. By default chosen from the data.",
    metavar="M",
)
WEIGHTS = (
    Option(
        "--weight",
        "field",
        "Field of harm scores",
        "A column of harm scores, for which each event then counts.",
        metavar="COL|PATH",
        syntax="Or a table of two columns: each type, and its score.",
        parameter="WEIGHT_FIELD",
    ),
    Option(
        "--weight",
        "table",
        "Or a table of harm scores by type",
        "A table of two columns: each type, and its score.",
        parameter="WEIGHT_TABLE",
        dialog_only=True,
    ),
)
HOTSPOTS = Option(
    "--hotspots",
    "number",
    "Outline hotspots: share of the area (such as 0.05)",
    "Outline the share of the area, or of the streets' length, where most events are expected, "
    "such as 0.05.",
    metavar="SHARE",
    panel="Prediction",
)
SCORING = in_panel(
    "Prediction",
    Option(
        "--score",
        "points",
        "Score the hotspots on later events",
        "Events that were not used for the map, read in the same way. The hotspots, by default "
        "the top 0.05, get a hit rate, PAI, PEI and log score on them, beside simple baselines.",
        parameter="SCORE_EVENTS",
    ),
    Option(
        "--score-where",
        "text",
        "Score only later events where",
        "A condition that those events must meet, such as: date >= '2024-07-01'. They are not "
        "filtered by --where.",
        repeats=True,
        metavar="EXPR",
        names_fields=True,
    ),
)
MAX_RADIUS, MAX_SHARE, SCAN_REPLICATES = in_panel(
    "Scan for clusters",
    Option(
        "--max-radius",
        "number",
        "Scan: largest radius of a cluster (metres)",
        "A cluster's largest radius. By default there is none. A limit makes a large scan much "
        "quicker.",
        metavar="M",
    ),
    Option(
        "--max-share",
        "number",
        "Scan: largest share of the population in a cluster (0 to 1)",
        "The most that a cluster may hold of the population or the events. By default 0.5.",
    ),
    Option(
        "--replicates",
        "integer",
        "Scan: random data sets for the p-values",
        "The number of random data sets for the p-values. By default 999.",
    ),
)

# Randomness

PERMUTATIONS = Option(
    "--permutations",
    "integer",
    "Shuffles for the tests",
    "The number of random shuffles for the p-values.",
    default=999,
)
SEED = Option(
    "--seed",
    "integer",
    "Random seed",
    "The seed of every random step. The same seed gives the same result.",
    default=0,
    minimum=0,
)

# Output

GEOPACKAGE = Option(
    "--output",
    "geopackage",
    "Results",
    "Write every map and table, with their styles, to this GeoPackage.",
    panel="Output",
    spellings=("--output", "-o"),
    advanced=False,
)
WRITING = in_panel(
    "Output",
    Option("--overwrite", "switch", None, "Replace output files that exist."),
    Option("--json", "switch", None, "Print the result as JSON."),
    Option("--quiet", "switch", None, "Print no progress or notes, only warnings."),
)
BACKDROP = Option(
    "--backdrop",
    "table",
    "Backdrop",
    "Streets or borders, which show faintly through the maps.",
    advanced=False,
)
OUTPUTS = in_panel(
    "Output",
    Option(
        "--min-count",
        "integer",
        "Hide counts below",
        "Hide counts from 1 to one less than this, and whatever would reveal them.",
    ),
    GEOPACKAGE,
    Option(
        "--report",
        "report",
        "Report",
        "Write one HTML file to hand on. It shows no event's location and needs no network.",
        advanced=False,
    ),
    Option("--csv", "folder", "Tables", "Write each table to this folder, for a spreadsheet."),
    Option("--title", "text", "Title", "The heading of the report.", advanced=False),
    BACKDROP,
    *WRITING,
)
IN_AND_OUT = (*READING, *JOINS, *OUTPUTS)


def without_maps(options: tuple[Option, ...]) -> tuple[Option, ...]:
    return tuple(option for option in options if option.flag != BACKDROP.flag)
