"""Events read without their places, as `geoppp marks --time` reads them."""

from geoppp.io.events import RowRules, select_events, unplaced_layer


def read_rows(source, date_order=None, **rules):
    return select_events(unplaced_layer(source, date_order), RowRules(**rules))
