"""Finding a device's SunSpec models, however its chain ends, and copying its registers."""

from dataclasses import dataclass
from typing import Any

from hil.errors import DeviceError, NoReply, Rejected
from hil.sunspec.controls import P_FUNCTIONS
from hil.sunspec.points import END_ID, MARKER, Model, layout
from hil.transport.modbus import MAX_READ, Session

BASES = (40000, 0, 50000)
_MAX_MODELS = 200
_ADDRESSES = 0x10000
_ILLEGAL_ADDRESS = 2


@dataclass(frozen=True)
class Chain:
    base: int
    models: tuple[Model, ...]
    broken: str | None = None  # why the walk ended early

    def find(self, *model_ids: int) -> Model | None:
        """The first of these that the device has. What follows a second common model is another device's."""
        own: dict[int, Model] = {}
        for model in self.models:
            if model.id == 1 and 1 in own:
                break
            own.setdefault(model.id, model)
        return next((own[model_id] for model_id in model_ids if model_id in own), None)


def discover(session: Session, bases: tuple[int, ...] = BASES) -> Chain:
    """Walk the headers only: some devices fail on the bodies of models that we have no use for."""
    base = _find_base(session, bases)
    models: list[Model] = []
    address = base + len(MARKER)
    while len(models) < _MAX_MODELS and address + 2 <= _ADDRESSES:
        try:
            model_id, length = _read_patiently(session, address, 2)
        except (Rejected, NoReply) as error:
            ended = isinstance(error, Rejected) and error.code == _ILLEGAL_ADDRESS
            return Chain(base, tuple(models), None if ended else f"at register {address}, {error}")
        if model_id in (0, END_ID):
            return Chain(base, tuple(models))
        if address + 2 + length > _ADDRESSES:
            break
        models.append(Model(model_id, address, length))
        address += 2 + length
    return Chain(base, tuple(models), "it has no end")


def dump(session: Session) -> dict[str, Any]:
    """The whole map, in the form that the emulator reads. What cannot be read is all ones, and listed."""
    chain = discover(session)
    registers, unreadable = list(MARKER), []
    for model in chain.models:
        image: list[int] = []
        for count in _request_sizes(model):
            try:
                image += _read_patiently(session, model.address + len(image), count)
            except (Rejected, NoReply) as error:
                if isinstance(error, Rejected) and not image and (part := _readable_part(session, model, count)):
                    image, hidden = part
                    unreadable += [[model.address + model.points[n].offset, model.points[n].size] for n in hidden]
                    continue
                unreadable.append([model.address + len(image), count])
                image += [0xFFFF] * count
        registers += [model.id, model.length, *image[2:]]
    result: dict[str, Any] = {"base": chain.base, "registers": [*registers, END_ID, 0]}
    if unreadable:
        result["unreadable"] = unreadable
    if chain.broken:
        result["broken"] = chain.broken
    return result


def _readable_part(session: Session, model: Model, count: int) -> tuple[list[int], list[str]] | None:
    """Of a control model: its first registers, and the points among them that the device will not show."""
    if model.id not in P_FUNCTIONS:
        return None
    try:
        block = session.read_block(model, explore=True)
    except DeviceError:
        return None
    return [*block.registers, *[0xFFFF] * count][:count], [name for name in model.points if name in block.unreadable]


def _request_sizes(model: Model) -> list[int]:
    inside_points = {at for point in layout(model.id).values() for at in range(point.offset + 1, point.end)}
    sizes, start, total = [], 0, model.length + 2
    while start < total:
        end = min(start + MAX_READ - 1, total)
        while end < total and end in inside_points and end > start + 1:
            end -= 1
        sizes.append(end - start)
        start = end
    return sizes


def _read_patiently(session: Session, address: int, count: int) -> list[int]:
    try:
        return session.read(address, count)
    except NoReply:
        return session.read(address, count)


def _find_base(session: Session, bases: tuple[int, ...]) -> int:
    answered = False
    for base in bases:
        try:
            if (_read_patiently(session, base, 2) if base == bases[0] else session.read(base, 2)) == MARKER:
                return base
            answered = True
        except Rejected:
            answered = True
        except NoReply:
            continue
    if answered:
        places = f"{', '.join(map(str, bases[:-1]))} or {bases[-1]}"
        raise DeviceError(
            f"unit {session.unit} answers but has no SunSpec map at register {places}; try another unit "
            "(SMA serves SunSpec at its own unit id plus 123, usually 126)"
        )
    framing = "" if session.link.is_rtu else ". A gateway that passes RTU frames on as they are needs rtu+tcp://"
    raise NoReply(
        f"unit {session.unit} does not answer; check the unit id (SMA usually has 126) and the wiring{framing}"
    )
