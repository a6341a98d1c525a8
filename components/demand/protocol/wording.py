"""Reads a protocol's step, in the wording of PyBaMM's experiments."""

import difflib
import math
import re
from typing import NamedTuple

from ....protocols import InputError

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_PREFIXES = {"": 1.0, "m": 1e-3, "k": 1e3, "M": 1e6}
_SECONDS = {"s": 1, "sec": 1, "second": 1, "m": 60, "min": 60, "minute": 60, "h": 3600, "hr": 3600, "hour": 3600}
_SECONDS |= {"day": 86_400}
_WORDS = ("Charge", "Discharge", "Hold", "Rest", "at", "for", "or", "until", "seconds", "minutes", "hours", "days")
_FORMS = (
    "Discharge at 1C until 3 V",
    "Discharge at 100 W for 30 minutes or until 20 % SoC",
    "Charge at C/2 until 4.2 V",
    "Charge at 500 mA for 2 hours",
    "Hold at 4.2 V until C/50",
    "Hold at 4.2 V for 1 hour or until 50 mA",
    "Rest for 10 minutes",
)


class Amount(NamedTuple):
    value: float
    unit: str  # C, A, W, V or SoC


class Step(NamedTuple):
    text: str
    action: str  # charge, discharge, hold or rest
    level: Amount
    duration_s: float  # infinite unless it is given
    until: tuple[Amount, ...]

    @property
    def sign(self) -> int:
        """That of its current, or 0 where the wording does not say."""
        return {"discharge": 1, "charge": -1}.get(self.action, 0)


def read_step(text: str) -> Step:
    """The step that `text` describes. Raises `InputError` if it is mistyped or can never end."""
    if not (step := _parse(text)):
        raise InputError(f"'{text}' is not a step. {_nearest(text)}")
    if fault := _fault(step):
        raise InputError(f"'{text}' {fault}")
    return step


def _parse(text: str) -> Step | None:
    words = " ".join(text.split())
    found = re.fullmatch(r"(?:rest|(charge|discharge|hold) at (.+?))(?: ((?:for|until) .+))?", words, re.IGNORECASE)
    if not found or not (level := _amount(found[2] or "0 W")):
        return None
    duration_s, until = math.inf, []
    for clause in re.split(r" or ", found[3], flags=re.IGNORECASE) if found[3] else ():
        if timed := re.fullmatch(rf"for ({_NUMBER}) ?([a-z]+)", clause.lower()):
            # "ms" must not pass for the plural of "m".
            if not (unit_s := _SECONDS.get(timed[2].removesuffix("s") if len(timed[2]) > 2 else timed[2])):
                return None
            duration_s = min(duration_s, float(timed[1]) * unit_s)
        elif condition := _amount(re.sub(r"^until ", "", clause, flags=re.IGNORECASE)):
            until.append(condition)
        else:
            return None
    return Step(words, (found[1] or "rest").lower(), level, duration_s, tuple(until))


def _amount(text: str) -> Amount | None:
    if found := re.fullmatch(rf"[Cc] ?/ ?({_NUMBER})", text):
        return Amount(1 / float(found[1]), "C") if float(found[1]) else None
    if found := re.fullmatch(rf"({_NUMBER}) ?% ?soc", text, re.IGNORECASE):
        return Amount(float(found[1]) / 100, "SoC")
    found = re.fullmatch(rf"({_NUMBER}) ?([mkM]?)([CAWVcawv])", text)
    return found and Amount(float(found[1]) * _PREFIXES[found[2]], found[3].upper())


def _fault(step: Step) -> str:
    """What is wrong with a step that is well worded, as the rest of a sentence."""
    ends = {condition.unit for condition in step.until}
    if step.action == "hold" and step.level.unit != "V":
        return "holds no voltage. Write 'Hold at 4.2 V', or 'Charge at' or 'Discharge at' a current or a power."
    if step.sign and step.level.unit not in ("C", "A", "W"):
        return "gives no rate. Give a C-rate, a current or a power, or write 'Hold at' a voltage."
    values = [amount.value for amount in (*step.until, *([] if step.action == "rest" else [step.level]))]
    if not (step.duration_s > 0 and all(0 < value < math.inf for value in values)):
        return "has a value that is 0 or infinite. For no current, write 'Rest for' a time."
    if any(condition.unit == "SoC" and condition.value > 1 for condition in step.until):
        return "waits for more than 100 % SoC. Give less."
    if step.action == "rest" and (ends or step.duration_s == math.inf):
        return "may never end, as only its time ends a rest. Write it as in 'Rest for 10 minutes'."
    if step.action == "hold" and not ends <= {"C", "A"}:
        return "waits for what may never come. End a hold at a current, as in 'until C/50', or after a time."
    if step.sign and not ends <= {"V", "SoC"}:
        return "waits for what may never come. End it at a voltage or a SoC, as in 'until 3 V', or after a time."
    if not ends and step.duration_s == math.inf:
        return f"never ends. Add a time or a condition, as in '{_nearest_form(step.text)}'."
    return ""


def _nearest(text: str) -> str:
    """Offers the step with its words mended, or else the form that is most like it."""
    by_lower = {word.lower(): word for word in _WORDS}

    def mend(word: re.Match[str]) -> str:
        near = difflib.get_close_matches(word[0].lower(), by_lower, n=1)
        return by_lower[near[0]] if near else word[0]

    mended = re.sub(r"\b(?!SoC|[mkM][AWV]\b)[A-Za-z]{2,}", mend, text)
    if (step := _parse(mended)) and not _fault(step):
        return f"Did you mean '{step.text}'?"
    return f"The nearest right form is '{_nearest_form(mended)}'."


def _nearest_form(text: str) -> str:
    same_action = [form for form in _FORMS if text.lower().startswith(form.split()[0].lower())]
    return difflib.get_close_matches(text, same_action or _FORMS, n=1, cutoff=0)[0]
