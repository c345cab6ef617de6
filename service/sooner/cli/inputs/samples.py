"""Rows for `sooner bench` when the user gives none."""

from typing import Any

from sooner.predict.model import Model
from sooner.runtime.inputs import probe_inputs

_RANDOM_ROWS = 256
_QUERIES = ("When does the boat go?", "Is the film worth seeing?", "Why does my computer not start?")
_SENTENCES = (
    "The ferry to the island leaves at seven, and it is never late.",
    "A warm, funny film that takes its time and earns every minute of it.",
    "My laptop will not wake from sleep since the update, and nobody at the help desk can tell me why.",
    "Please send the signed contract to Anna Berg in Oslo by Friday.",
    "In winter the last boat back sails at four, before the harbour freezes.",
    "The sequel is loud, long and dull, and wastes a fine cast.",
    "If the screen stays black, hold the power button for ten seconds and try again.",
    "Tickets for the bus to the pier are sold at the kiosk in Market Street.",
    "The cinema on the corner closed last spring, after eighty years.",
    "A flat battery is the usual reason why a computer does not start.",
    "Knead the dough for ten minutes, and let it rise overnight.",
    "The council will vote on the new bridge in March.",
    "I was charged twice for the same coffee, and would like my money back.",
    "Our train was two hours late, so we missed the wedding.",
    "Bees find their way home by the position of the sun.",
    "She has taught chemistry in Lisbon since 2011.",
    "The soup was cold and the waiter was rude.",
    "Rain is expected in the north, with clear skies by the evening.",
    "He scored twice in the second half, and the crowd sang his name.",
    "This is the best book that I have read all year.",
)


def sample_rows(model: Model) -> tuple[Any, str]:
    """The rows, and what to call them."""
    if model.task.ranks:
        pairs = [(query, sentence) for query in _QUERIES for sentence in _SENTENCES]
        return pairs, "sample queries (give a FILE of your own queries and documents)"
    if model.task.takes_text:
        return list(_SENTENCES), "sample sentences (give a FILE of your own texts)"
    wanted = "a folder of photographs" if model.task.takes_images else "a FILE of real ones"
    return probe_inputs(model.signature, _RANDOM_ROWS, seed=0), f"random rows (give {wanted})"
