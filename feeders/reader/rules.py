"""Which OpenDSS commands, options and properties may reach the engine. All names are in lower case."""


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


# Commands that build or change the circuit and touch no file. A command that is not named in this file is skipped.
PLAIN_COMMANDS = _names(
    """select enable disable open close remove reset next sample init var variable calcvoltagebases setkvbase buildy
    makebuslist reprocessbuses makeposseq reduce reconductor allocateloads capacity setloadandgenkv obfuscate
    interpolate rotate setbusxy updatestorage cleanup finishtimestep _initsnap _solvenocontrol _samplecontrols
    _docontrolactions _solvedirect _solvepflow"""
)
EDITS = _names("new edit batchedit")
CONTINUATIONS = _names("more m ~")
SCRIPTS = _names("redirect compile")
COORDINATES = _names("buscoords latlongcoords")
SOLVES = _names("solve solveall")
METERS = _names("monitor energymeter sensor")  # classes that change no solution
CLEARS = _names("clear clearall")

# Options that write files, open programs or start threads. Some of them act on every engine in the process.
SKIPPED_OPTIONS = _names(
    """editor tracecontrol demandinterval diverbose casename log recorder overloadreport voltexceptionreport showexport
    showreports querylog registryupdate dssvisualizationtool concatenatereports activeactor cpu parallel"""
)

TEXT_FILE_PROPERTIES = _names("csvfile pqcsvfile")
BINARY_FILE_PROPERTIES = _names("sngfile dblfile")
DYNAMICS_LIBRARIES = _names("shaftmodel dynadll")  # no power flow depends on them
# The first letters of the values of Action that write a file.
WRITING_ACTIONS = {"loadshape": "ds", "tshape": "ds", "priceshape": "ds", "energymeter": "sz", "monitor": "s"}
WATCHED_PROPERTIES = (
    TEXT_FILE_PROPERTIES | BINARY_FILE_PROPERTIES | DYNAMICS_LIBRARIES | _names("usermodel debugtrace memorymapping")
)

# Engine errors that OpenDSS itself calls warnings.
DEFINED_TWICE = 266
WARNINGS = {
    DEFINED_TWICE: "An element that is defined twice takes its later values",
    485: "The model's own Solve reached its limit of control iterations, and left taps and capacitors unsettled",
}
