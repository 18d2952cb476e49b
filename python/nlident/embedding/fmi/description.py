"""An FMU's modelDescription.xml."""

from xml.etree.ElementTree import Element, SubElement, indent, tostring

from nlident.embedding.fmi.interface import Interface


def model_description(interface: Interface, identifier: str, guid: str) -> bytes:
    root = Element(
        "fmiModelDescription",
        fmiVersion="2.0",
        modelName=identifier,
        guid=guid,
        generationTool="nlident",
        variableNamingConvention="flat",
        numberOfEventIndicators=str(interface.indicators),
    )
    _add_capabilities(root, interface, identifier)
    SubElement(SubElement(root, "LogCategories"), "Category", name="logStatusError")
    experiment = SubElement(root, "DefaultExperiment", startTime=_number(interface.plant.t0))
    if interface.interval:
        experiment.set("stepSize", _number(interface.interval))
    _add_variables(SubElement(root, "ModelVariables"), interface)
    _add_structure(SubElement(root, "ModelStructure"), interface)
    indent(root)
    return tostring(root, "UTF-8", xml_declaration=True)


def _add_capabilities(root: Element, interface: Interface, identifier: str) -> None:
    shared = {
        "modelIdentifier": identifier,
        "canNotUseMemoryManagementFunctions": "true",
        "canGetAndSetFMUstate": "true",
        "canSerializeFMUstate": "true",
        "providesDirectionalDerivative": "true",
    }
    kinds: dict[str, dict[str, str]] = {"ModelExchange": {}} if interface.has_model_exchange else {}
    kinds["CoSimulation"] = {
        "canHandleVariableCommunicationStepSize": "true",
        "canInterpolateInputs": str(interface.plant.linear_inputs).lower(),
    }
    for kind, own in kinds.items():
        files = SubElement(SubElement(root, kind, shared | own), "SourceFiles")
        SubElement(files, "File", name="fmu.c")


def _add_variables(parent: Element, interface: Interface) -> None:
    plant = interface.plant
    moving = "discrete" if interface.is_sampled else "continuous"
    attributes = {
        "input": {"causality": "input", "variability": "continuous"},
        "output": {"causality": "output", "variability": moving, "initial": "calculated"},
        "parameter": {"causality": "parameter", "variability": "tunable", "initial": "exact"},
        "state": {"causality": "local", "variability": moving, "initial": "exact"},
        "derivative": {"causality": "local", "variability": moving, "initial": "calculated"},
    }
    starts = {
        "input": [0.0] * plant.inputs,
        "parameter": list(plant.parameters),
        "state": list(plant.x0),
    }
    for kind, names in interface.names.items():
        for index, name in enumerate(names):
            identity = {"name": name, "valueReference": str(interface.number(kind, index))}
            variable = SubElement(parent, "ScalarVariable", identity | attributes[kind])
            real = SubElement(variable, "Real")
            if kind in starts:
                real.set("start", _number(starts[kind][index]))
            if kind == "derivative":
                real.set("derivative", str(1 + interface.number("state", index)))
            if kind == "state" and interface.indicators:
                real.set("reinit", "true")


def _add_structure(parent: Element, interface: Interface) -> None:
    sections = {
        "Outputs": ["output"],
        "Derivatives": ["derivative"],
        "InitialUnknowns": ["output", "derivative"],
    }
    for title, kinds in sections.items():
        unknowns = [(kind, i) for kind in kinds for i in range(len(interface.names[kind]))]
        if not unknowns:
            continue
        section = SubElement(parent, title)
        for kind, index in unknowns:
            unknown = SubElement(section, "Unknown", index=str(1 + interface.number(kind, index)))
            if title == "Outputs":  # so that a host sees no algebraic loop where there is none
                read = interface.read_by_output(index)
                unknown.set("dependencies", " ".join(str(1 + number) for number in read))


def _number(value: float) -> str:
    return repr(float(value)).replace("inf", "INF").replace("nan", "NaN")
