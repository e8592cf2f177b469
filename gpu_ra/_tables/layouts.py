"""The layouts that catastrophe models write, each with the meaning of its columns."""

from typing import NamedTuple


class Known(NamedTuple):
    """Names are patterns, in lower case and without signs. Alternatives go by preference."""

    name: str
    marks: tuple[str, ...]  #: a table has the layout if it has a column for each of these
    roles: dict[str, str]  #: "about" is a column that only describes its row


LAYOUTS = (
    Known(
        "ktools",
        ("summaryid", "type|sidx|periodno|exposurevalue"),
        {
            "value": "loss|mean",
            "by": "summaryid",
            "event": "eventid",
            "period": "periodno",
            "return_period": "returnperiod",
            "stack": "type|sidx",
            "about": "standarddeviation|exposurevalue|occ(year|month|day|dateid)|dateid",
        },
    ),
    Known(
        "Open Results Data",
        ("summaryid", "loss|meanloss"),
        {
            "value": "loss|meanloss",
            "by": "summaryid",
            "event": "eventid",
            "period": "period",
            "period_weight": "periodweight",
            "rate": "eventrate",
            "return_period": "returnperiod",
            "stack": "sampleid|sampletype|epcalc|eptype|quantile",
            "about": "month|day|hour|minute|chanceofloss|sdloss|maxloss|.*exposure",
        },
    ),
    Known(
        "OpenQuake",
        ("losstype", "eventid|returnperiod", "loss|loss(aep|oep)?value"),
        {
            "value": "lossaepvalue|loss|lossvalue|lossoepvalue",
            "by": "losstype",
            "event": "eventid",
            "period": "year",
            "return_period": "returnperiod",
            "stack": "rlzid|rlz|stat|aggid",
            "about": "loss(aep|oep)?ratio|variance|rupid|sesid|annualfrequencyofexceed.nce",
        },
    ),
    Known(
        "CLIMADA",
        ("atevent", "eventfrequency"),
        {
            "value": "atevent",
            "event": "eventid",
            "rate": "eventfrequency",
            "about": "haztype|unit|totvalue|aaiagg|event(name|date)|frequencyunit|eaiexp|exp.*",
        },
    ),
)

#: By a stacking column's name, the codes whose rows hold no losses, and what they do hold.
_SAMPLES = {"-2": "deviations", "-3": "exposures", "-4": "chances of loss", "-5": "greatest losses"}
NOT_LOSSES = {
    "sampleid": _SAMPLES,
    "sidx": _SAMPLES,
    "eptype": dict.fromkeys(("2", "4", "oeptvar", "aeptvar", "tvar"), "tail means"),
}
