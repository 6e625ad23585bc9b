"""The units that a guest may give a value in. One that is not listed here is never guessed."""

import unicodedata

_KW_PER_UNIT = {"w": 1e-3, "kw": 1.0, "mw": 1e3, "va": 1e-3, "kva": 1.0, "mva": 1e3}
_KWH_PER_UNIT = {"wh": 1e-3, "kwh": 1.0, "mwh": 1e3}
_ISO_4217_CODES = (
    "aed afn all amd ang aoa ars aud awg azn bam bbd bdt bgn bhd bif bmd bnd bob bov brl bsd btn bwp byn bzd cad cdf "
    "che chf chw clf clp cny cop cou crc cuc cup cve czk djf dkk dop dzd egp ern etb eur fjd fkp gbp gel ghs gip gmd "
    "gnf gtq gyd hkd hnl hrk htg huf idr ils inr iqd irr isk jmd jod jpy kes kgs khr kmf kpw krw kwd kyd kzt lak lbp "
    "lkr lrd lsl lyd mad mdl mga mkd mmk mnt mop mru mur mvr mwk mxn mxv myr mzn nad ngn nio nok npr nzd omr pab pen "
    "pgk php pkr pln pyg qar ron rsd rub rwf sar sbd scr sdg sek sgd shp sle sll sos srd ssp stn svc syp szl thb tjs "
    "tmt tnd top try ttd twd tzs uah ugx usd usn uyi uyu uyw uzs ved ves vnd vuv wst xaf xcd xcg xof xpf yer zar zmw "
    "zwg zwl"
)
_CURRENCY_NAMES = (
    "us$ u$s $us a$ au$ c$ ca$ can$ hk$ mx$ nt$ nz$ r$ s$ sg$ kr kr. zł kč ft fr fr. sfr tl rm r rs rs. rmb 元 円 "
    "money currency mu m.u. baht dinar dirham dollar dong euro forint franc hryvnia koruna krona krone kroner kronor "
    "lei leu lira naira peso pound rand real reais ringgit riyal rouble ruble rupee rupiah shekel shilling won yen "
    "yuan zloty"
)
_CODES = frozenset(_ISO_4217_CODES.split())
_NAMES = frozenset(name + plural for name in _CURRENCY_NAMES.split() for plural in ("", "s" * (len(name) > 3)))
_SHORT_HUNDREDTHS = frozenset(("c", "ct", "cent", "cents", "p", "¢"))
_HUNDREDTHS = _SHORT_HUNDREDTHS | {"cts", "pence", "penny", "gbx", "usc", "eurocent", "eurocents", "öre", "øre", "ore"}
_PENCE = "GBp"  # as markets write it; only its letter case tells it from the pound
_SIGNS_OF_FRACTIONS = "¢\N{FULLWIDTH CENT SIGN}\N{MILL SIGN}\N{GERMAN PENNY SIGN}"


def unit_factor(target: str, unit: str, source_base_v: float) -> float | None:
    """What turns a value in ``unit`` into one in the target's unit: pu, kW or money per kWh. None if unknown.

    Letter case is ignored, but a small m is no mega.
    """
    if not unit:
        return 1.0
    if target == "source_pu":
        return {"pu": 1.0, "v": 1 / source_base_v, "kv": 1000 / source_base_v}.get(unit.lower())
    if target.endswith("_kw"):
        return None if unit.startswith("m") else _KW_PER_UNIT.get(unit.lower())
    money, _, energy = (part.strip() for part in unit.rpartition("/"))
    kwh = _KWH_PER_UNIT.get(energy.lower())
    if kwh is None:
        return None
    if money == _PENCE or money.lower() in _HUNDREDTHS:
        return 0.01 / kwh
    return 1 / kwh if _is_whole_currency(money) else None


def factor_before_scale(target: str, unit: str, source_base_v: float) -> float:
    """The part of the conversion that a subscription's scale does not stand for.

    Scenarios in use give a scale for each unit that once needed one. Converting those as well would count it twice.
    """
    if not target.endswith("_price"):
        return unit_factor(target, unit, source_base_v) or 1.0
    money, _, energy = unit.lower().rpartition("/")
    return 1 / _KWH_PER_UNIT.get(energy, 1.0) if money and money not in _SHORT_HUNDREDTHS else 1.0


def _is_whole_currency(money: str) -> bool:
    """A name, or a code, a sign or both. Markets end a code in a small letter for a fraction of it, as in USd."""
    if money.lower() in _NAMES:
        return True
    signs = [each for each in money if unicodedata.category(each) == "Sc" and each not in _SIGNS_OF_FRACTIONS]
    code = money.replace(signs[0], "", 1).strip() if signs else money
    if not code:
        return bool(signs)
    return code.lower() in _CODES and not (code[:2].isupper() and code[2].islower())
