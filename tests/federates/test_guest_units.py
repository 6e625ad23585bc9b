"""A guest's value is converted or refused, never guessed."""

import helics as h
import pytest

from cosim.simulation import drafts
from federates.guests import reading


def subscription(**keys):
    helics = {"subscribe": [{"topic": "t", "target": "grid_price"} | keys]}
    return drafts.read("ieee13", {"controller.policy": "none", "helics": helics}).prepare().coupling.inputs[0]


def test_a_fraction_of_a_currency_is_converted_or_refused():
    price = subscription()
    for money in ("pence", "p", "ct", "Cents", "¢", "GBp", "GBX", "USc", "öre"):
        assert 12 * price.factor(f"{money}/kWh") == pytest.approx(0.12)
    assert [price.factor(unit) for unit in ("GBP/kWh", "€/MWh", "CHF / MWh", "ct/MWh")] == [1, 1e-3, 1e-3, 1e-5]
    for money in ("Rp", "paise", "mills", "k$", "ZAc", "fen", "centimes", "gr", "USd", "EUr", "M€", "€c", "₥", ""):
        with pytest.raises(ValueError, match="scale"):
            price.factor(f"{money}/kWh")


def test_a_whole_currency_needs_no_scale():
    price = subscription()
    for money in ("BWP", "mur", "Eur", "HK$", "AUD$", "$ CAD", "₱", "₦", "Kč", "pesos", "kroner", "MU"):
        assert price.factor(f"{money}/MWh") == 1e-3


def test_a_scale_means_what_it_did_and_is_remarked_on_top_of_a_conversion():
    price, load = subscription(scale=0.01), subscription(target="load_kw", element="671", scale=0.001)
    assert [price.factor(unit) for unit in ("c/kWh", "pence/kWh", "pence/MWh")] == [0.01, 0.01, 1e-5]
    assert price.factor("EUR / MWh") == price.factor("$/MWh", is_declared=False) == 0.01
    assert load.factor("W") == 1e-6 and load.factor("W", is_declared=False) == 1e-3

    def remark(item, unit):
        return item.remark_on_scale(unit, item.factor(unit))

    assert "Remove the scale" in remark(load, "W")
    assert "by 1.2 in all, where the unit alone gives 0.01" in remark(subscription(scale=1.2), "ct/kWh")
    assert not remark(load, "kW") and not remark(load, "hp") and not remark(price, "pence/kWh")


def test_text_is_read_whole_or_refused():
    broker = h.helicsCreateBroker("inproc", "units", "--federates=1")
    info = h.helicsCreateFederateInfo()
    h.helicsFederateInfoSetCoreTypeFromString(info, "inproc")
    h.helicsFederateInfoSetCoreInitString(info, "--broker=units")
    federate = h.helicsCreateValueFederate("guest", info)
    kinds = {"text": ("string", ""), "kw": ("string", "kW"), "any": ("any", "")}
    out = {
        topic: h.helicsFederateRegisterGlobalTypePublication(federate, topic, *kind) for topic, kind in kinds.items()
    }
    inputs = {topic: reading.subscribe(federate, topic) for topic in kinds}
    h.helicsFederateEnterExecutingMode(federate)

    def read(topic, value):
        out[topic].publish(value)
        h.helicsFederateRequestTimeAdvance(federate, 1)
        return reading.read(inputs[topic])

    try:
        assert read("text", "0.5 MW") == read("any", "0.5MW") == (0.5, "MW")
        assert read("text", "7200+30j V") == (7200 + 30j, "V") and read("text", "[3,4]") == (3 + 4j, "")
        assert read("kw", "-1e3") == (-1000, "kW") and read("any", 1 / 3) == (1 / 3, "")
        for topic, text in (("text", "12,5"), ("text", "1 000"), ("text", "high"), ("text", "nan"), ("kw", "2 MW")):
            with pytest.raises(ValueError, match="is not"):
                read(topic, text)
    finally:
        h.helicsFederateDisconnect(federate)
        h.helicsBrokerDisconnect(broker)
