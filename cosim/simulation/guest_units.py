"""The units that a guest may give a value in. One that is not listed here is never guessed."""

_KW_PER_UNIT = {"w": 1e-3, "kw": 1.0, "mw": 1e3, "va": 1e-3, "kva": 1.0, "mva": 1e3}
_KWH_PER_UNIT = {"wh": 1e-3, "kwh": 1.0, "mwh": 1e3}
_CURRENCY_CODES = (
    "aed ars aud bam bdt bgn bhd brl cad chf clp cny cop crc czk dkk dop dzd egp etb eur gbp gel ghs gtq hkd huf idr "
    "ils inr iqd irr isk jod jpy kes krw kwd kzt lkr mad mkd mxn myr ngn nok npr nzd omr pen php pkr pln qar ron rsd "
    "rub sar sek sgd thb tnd try twd tzs uah ugx usd uyu uzs vnd xaf xof zar zmw"
)
_CURRENCY_NAMES = (
    "$ us$ a$ au$ c$ ca$ nz$ r$ € £ ¥ ₹ ₩ ₺ ₪ ₽ kr zł r rs rmb money currency dollar dollars euro euros pound pounds "
    "yen yuan rupee rupees franc francs"
)
_WHOLE = frozenset(f"{_CURRENCY_CODES} {_CURRENCY_NAMES}".split())
_SHORT_HUNDREDTHS = frozenset(("c", "ct", "cent", "cents", "p", "¢"))
_HUNDREDTHS = _SHORT_HUNDREDTHS | {"cts", "pence", "penny", "gbx", "usc", "eurocent", "eurocents", "öre", "øre", "ore"}
_PENCE = "GBp"  # as markets write it; only its letter case tells it from the pound


def unit_factor(target: str, unit: str, source_base_v: float, *, is_scaled: bool) -> float | None:
    """What turns a value in ``unit`` into one in the target's unit: pu, kW or money per kWh. None if unknown.

    Letter case is ignored, but a small m is no mega.
    """
    if not unit:
        return 1.0
    if target == "source_pu":
        return {"pu": 1.0, "v": 1 / source_base_v, "kv": 1000 / source_base_v}.get(unit.lower())
    if target.endswith("_kw"):
        return None if unit.startswith("m") else _KW_PER_UNIT.get(unit.lower())
    return _price_factor(unit, is_scaled)


def _price_factor(unit: str, is_scaled: bool) -> float | None:
    """A subscription's scale stands for the value of the money, which is then not converted as well."""
    money, _, energy = (part.strip() for part in unit.rpartition("/"))
    kwh = _KWH_PER_UNIT.get(energy.lower())
    if not money or kwh is None:
        return None
    if is_scaled:
        # Scenarios in use give these a scale that covers the energy's unit too.
        return None if money.lower() in _SHORT_HUNDREDTHS else 1 / kwh
    if money == _PENCE or money.lower() in _HUNDREDTHS:
        return 0.01 / kwh
    return 1 / kwh if money.lower() in _WHOLE else None
