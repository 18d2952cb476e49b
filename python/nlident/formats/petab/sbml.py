"""The equations of an SBML model."""

import math
import re
from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

import libsbml

from nlident.errors import DataError, ModelError
from nlident.formats.petab.formulas import Call, Formula, Reader

_DEEPEST_XML = 2_000  # libSBML reads it by recursion


class SbmlEvent(NamedTuple):
    trigger: Formula
    fires_at_start: bool
    assignments: dict[str, Formula]


@dataclass
class Equations:
    """A species stands for its concentration, unless it has only substance units."""

    reader: Reader
    initial: dict[str, Formula] = field(default_factory=dict)  # of every symbol without a rule
    assigned: dict[str, Formula] = field(default_factory=dict)  # at all times; reactions too
    rates: dict[str, Formula] = field(default_factory=dict)  # of the states
    events: list[SbmlEvent] = field(default_factory=list)
    species: set[str] = field(default_factory=set)
    compartments: set[str] = field(default_factory=set)


def equations_of(text: str) -> Equations:
    model, document = _parsed(text)
    _refuse_what_is_unsupported(model, document)
    found = Equations(Reader(document))
    _read_values(model, found)
    _read_reactions(model, found)
    for rule in model.getListOfRules():
        name = rule.getVariable()
        formula = found.reader.read(rule.getMath(), f"the rule for {name}")
        (found.rates if rule.isRate() else found.assigned)[name] = formula
    for event in model.getListOfEvents():
        found.events.append(_event(event, found.reader))
        for name in found.events[-1].assignments:
            found.rates.setdefault(name, 0.0)
    if unknown := sorted(found.rates.keys() - found.initial.keys()):
        raise ModelError(f"the SBML model changes {unknown[0]}, which it does not declare")
    return found


def _parsed(text: str) -> tuple[libsbml.Model, libsbml.SBMLDocument]:
    depth = 0
    for closes, is_empty in re.findall(r"<(/?)[A-Za-z][^<>]*?(/?)>", text):
        if (depth := depth + (-1 if closes else 0 if is_empty else 1)) > _DEEPEST_XML:
            raise DataError(f"the SBML file nests its elements over {_DEEPEST_XML:,} deep")
    if "<!ENTITY" in text:
        raise DataError("the SBML file declares XML entities, which are not supported")
    body = re.sub(r"^\s*<\?xml[^>]*>", "", text)
    document = libsbml.readSBMLFromString(f'<?xml version="1.0" encoding="UTF-8"?>{body}')
    for error in map(document.getError, range(document.getNumErrors())):
        if error.isFatal() or (error.isError() and error.isXML()):
            raise DataError(f"the SBML file, line {error.getLine()}: {error.getShortMessage()}")
    if document.getModel() is None:
        raise DataError("the SBML file has no model")
    return document.getModel(), document


def _refuse_what_is_unsupported(model: libsbml.Model, document: libsbml.SBMLDocument) -> None:
    packages = [document.getPlugin(i).getPackageName() for i in range(document.getNumPlugins())]
    needed = [p for p in packages if p != "l3v2extendedmath" and document.getPackageRequired(p)]
    reactions, events = model.getListOfReactions(), model.getListOfEvents()
    references = [each for reaction in reactions for each in _references(reaction)]
    changed = {rule.getVariable() for rule in model.getListOfRules()}
    changed |= {each.getVariable() for e in events for each in e.getListOfEventAssignments()}
    changed |= {each.getSymbol() for each in model.getListOfInitialAssignments()}
    features = {
        f"the package {''.join(needed[:1])}": needed and document.getLevel() > 2,
        "an algebraic rule": any(rule.isAlgebraic() for rule in model.getListOfRules()),
        "a fast reaction": any(each.isSetFast() and each.getFast() for each in reactions),
        "a conversion factor": any(
            each.isSetConversionFactor() for each in (model, *model.getListOfSpecies())
        ),
        "a stoichiometry that is a formula": any(
            each.isSetStoichiometryMath() or (each.isSetId() and each.getId() in changed)
            for each, _ in references
        ),
        "an event with a delay": any(event.isSetDelay() for event in events),
        "an event with a priority": any(event.isSetPriority() for event in events),
    }
    for feature, is_used in features.items():
        if is_used:
            raise ModelError(f"the SBML model has {feature}, which is not supported")


def _references(reaction: libsbml.Reaction) -> list[tuple[libsbml.SpeciesReference, int]]:
    sides = (reaction.getListOfReactants(), -1), (reaction.getListOfProducts(), 1)
    return [(each, sign) for side, sign in sides for each in side]


def _read_values(model: libsbml.Model, found: Equations) -> None:
    for each in model.getListOfCompartments():
        found.initial[each.getId()] = each.getSize() if each.isSetSize() else 1.0
        found.compartments.add(each.getId())
    for each in model.getListOfParameters():
        found.initial[each.getId()] = each.getValue() if each.isSetValue() else math.nan
    for each in model.getListOfSpecies():
        is_amount, size = each.getHasOnlySubstanceUnits(), each.getCompartment()
        value: Formula = 0.0
        if each.isSetInitialAmount():
            amount = each.getInitialAmount()
            value = amount if is_amount else Call("divide", (amount, size))
        elif each.isSetInitialConcentration():
            concentration = each.getInitialConcentration()
            value = Call("times", (concentration, size)) if is_amount else concentration
        found.initial[each.getId()] = value
        found.species.add(each.getId())
    for each in model.getListOfInitialAssignments():
        where = f"the initial assignment of {each.getSymbol()}"
        found.initial[each.getSymbol()] = found.reader.read(each.getMath(), where)


def _read_reactions(model: libsbml.Model, found: Equations) -> None:
    terms: dict[str, list[Formula]] = defaultdict(list)
    for reaction in model.getListOfReactions():
        name, law = reaction.getId(), reaction.getKineticLaw()
        if law is None:
            raise ModelError(f"the reaction {name} has no kinetic law")
        own = law.getListOfLocalParameters() if law.getLevel() > 2 else law.getListOfParameters()
        local = {each.getId(): each.getValue() for each in own}
        found.assigned[name] = found.reader.read(law.getMath(), f"the reaction {name}", local)
        for each, sign in _references(reaction):
            count = 1.0 if math.isnan(each.getStoichiometry()) else each.getStoichiometry()
            terms[each.getSpecies()].append(Call("times", (sign * count, name)))
    for each in model.getListOfSpecies():
        if (name := each.getId()) in terms and not (
            each.getBoundaryCondition() or each.getConstant()
        ):
            total = Call("plus", tuple(terms[name]))
            is_amount = each.getHasOnlySubstanceUnits()
            found.rates[name] = (
                total if is_amount else Call("divide", (total, each.getCompartment()))
            )


def _event(event: libsbml.Event, reader: Reader) -> SbmlEvent:
    where, trigger = f"the event {event.getId()}", event.getTrigger()
    return SbmlEvent(
        reader.read(trigger and trigger.getMath(), where),
        event.getLevel() > 2 and not trigger.getInitialValue(),
        {
            each.getVariable(): reader.read(each.getMath(), where)
            for each in event.getListOfEventAssignments()
        },
    )
