import operator

import numpy as np
import pytest

import fastdvh
from fastdvh import FastDVHWarning, InputError
from fastdvh._core.grammar import parse_limits
from fastdvh._core.words import Units

# At a prescription of 60 Gy, in a structure of 1,000 cc.
SPELLINGS = {
    "Dmean<=26Gy": [
        *("Mean[Gy]<=26", "Mean dose ≤ 26 Gy", "mean (Gy) <= 26", "D_mean=<2600cGy"),
        *("Average dose <= 26 Gray", "MLD ≤ 26 Gy", "Mean dose at most 26 Gy.", "26Gy>=Dmean"),
        *("DMEAN [cGy] <= 2600", "Mean dose no more than 26 Gy", "Dmean </= 26,0 Gy"),
    ],
    "Dmax<45Gy": ["Max[Gy]<45", "Max dose < 45 Gy", "Maximum point dose less than 45Gy"],
    "Dmax<=54Gy": [
        *("Dmax<=54 Gy(RBE)", "Dmax<=54 Gy (RBE)", "Dmax<=54GyE", "Dmax<=54 CGE", "Dmax<=54GyRBE"),
        *(
            "Dmax<=5400 CcGE",
            "Dmax<=5 400cGy",
            "Max[Gy(RBE)]<=54",
            "Max[%]<=90",
            "Dmax<=90% Rx",
            "Dmax<=54 Gy(E)",
        ),
        *("Dmax <= 90% of prescription", "Dmax <= 90 % of the prescribed dose"),
    ],
    "V20Gy<=35%": [
        *("V20Gy[%]<=35", "V(20Gy)<=35%", "V20 Gy (%) ≤ 35", "V_{20Gy}<=35 percent"),
        *("V2000cGy<=350cc", "V₂₀Gy≦35%", "V20Gy[cc]<=350", "V20Gy <= 350 cm³", "V20Gy<=350 mL"),
    ],
    "V30Gy<3%": ["V30Gy<30cc", "V50%[cc]<30"],
    "V57Gy>=95%": ["V95%>=95%", "V95%[%]≥95", "V95%Rx at least 95%"],
    "D0.003%<=45Gy": ["D0.03cc<=45Gy", "D0.03cc[Gy]<=45", "D0,03 cc (Gy) <= 45", "D.03cm3<=45Gy"],
    "D0.01%<32Gy": ["Dmax(0.1cc)<32Gy", "Max dose (0.1 cc) < 32 Gy"],
    "D50%<=30Gy": ["Dmedian<=30Gy", "Median dose <= 30 Gy", "D50%[%]<=50"],
    "CV15Gy>70%": ["CV15Gy>700cc", "CV15Gy[cc]>700", "CV15Gy[%] greater than 70"],
    "CV15Gy>=70%": ["DC700cc[Gy]<=15", "DC70%<=15Gy"],
    "gEUD(-10)>=48Gy": ["gEUD(a=-10)>=48Gy", "EUD[a = −10] ≥ 48 Gy", "gEUD(-10)[Gy]>=48"],
    "MOC5%>=57Gy": ["MOC5%[Gy]>=57", "moc(50cc)>=95%"],
    "D95%>=60Gy D95%<=63Gy": [
        *("60Gy<=D95%<=63Gy", "D95%[Gy] >= 60 and <= 63", "D95%>=60Gy and D95%<=63Gy"),
        *("D95%>=60Gy; D95%<=63Gy", "D95%[Gy]>=60,D95%[Gy]<=63"),
    ],
}
PAIRS = [(text, meant) for meant, texts in SPELLINGS.items() for text in texts]


def understood(limits):
    return " ".join(limit.spelling("Gy") for limit in limits)


@pytest.mark.parametrize(("text", "meant"), PAIRS)
def test_a_protocols_spelling_is_understood(text, meant):
    limits = parse_limits(text, "here", Units(60, 1000))
    assert understood(limits) == meant
    assert parse_limits([limit.text for limit in limits], "here", Units(60, 1000)) == limits


@pytest.mark.parametrize("suffix", ["toml", "tsv"])
def test_files_take_the_same_spellings(tmp_path, suffix):
    from fastdvh._api.cases import read_patient

    texts, file = [text for text, _ in PAIRS], tmp_path / f"protocol.{suffix}"
    rows = "".join(f"Liver\t{text}\n" for text in ["volume: 1000 cc", *texts])
    toml = f"[Liver]\nvolume = 1000\ncriteria = {texts}"
    file.write_text(toml if suffix == "toml" else f"Structure\tCriterion\n{rows}", "utf-8")
    liver = read_patient({"Liver": np.eye(2)}, file, None, 60).protocol.structures[0]
    assert understood(liver.criteria) == " ".join(meant for _, meant in PAIRS)


@pytest.mark.parametrize("sign", ["<", "<=", ">", ">="])
@pytest.mark.parametrize("dose", [15, 20, 25, 30, 35])
@pytest.mark.parametrize("percent", [40, 50, 100])
def test_the_dose_complement_is_the_hottest_of_the_coldest(sign, dose, percent):
    doses = np.array([10.0, 20, 30, 35])
    hottest = doses[int(np.ceil(percent / 25)) - 1]
    compare = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}[sign]
    (limit,) = parse_limits(f"DC{percent}%{sign}{dose}Gy", "here", Units())
    assert limit.holds(doses, np.full(4, 0.25)) == compare(hottest, dose)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("D95%=60Gy", "use >= for coverage"),
        ("V60Gy=95%", "use >= for coverage"),
        ("V60Gy == 95%", "use >= for coverage"),
        ("Dmax 50Gy", "not a known quantity"),
        ("V95>=95%", "needs the unit Gy or cGy, or % of a prescription"),
        ("D2<=45Gy", "needs the unit % or cc"),
        ("V20Gy<=35", "needs the unit % or cc"),
        ("V20Gy<=1,500cc", "thousands or decimals"),
        ("Dmean<20-25Gy", "not a number"),
        ("Max[Gy]<=45cGy", "is not in 'Gy'"),
        ("Dmax<=50Gy EQD2", "not a number"),
        ("Dmax<=110%", "needs `prescription`"),
        ("D1cc<=45Gy", "give `volume`"),
        ("V20Gy<=35% D2%<=45Gy", "a comma before the next"),
        ("<=45Gy", "not a known quantity"),
    ],
)
def test_what_has_two_readings_or_none_is_refused(text, cause):
    with pytest.raises(InputError, match=cause):
        parse_limits(text, "here", Units())


def test_cvar_of_five_percent_is_the_hottest_95_with_a_warning():
    with pytest.warns(FastDVHWarning, match="MOH5%"):
        (limit,) = parse_limits("CVaR(5%)<=40Gy", "here", Units())
    assert limit.quantity.value(np.arange(20.0), np.full(20, 0.05)) == pytest.approx(10)


def test_flags_take_them_too(cli):
    checks = "Mean dose<26 Gy, Mean[Gy]<27, D0.03cc[Gy]<=45, CV40Gy>300cc, CV15Gy>700cc"
    run = cli(
        "bound", "--limit", "Mean[Gy]<=26, Max[Gy]<45", "--check", checks, "--volume=1000", "--json"
    )
    # At most 26 / 40 of the volume can pass 40 Gy, and all of it can be at 26 Gy.
    guaranteed = [check["answer"] == "guaranteed" for check in run.json["checks"]]
    assert guaranteed == [False, True, True, True, False]
    assert cli("bound", "--limit", "Dmax<=50Gy", "--check", "D95%=60Gy").status == 2


def test_a_criterion_at_its_limit_can_be_violated():
    limits = "Dmean<=20Gy,Dmax<=50Gy"
    result = fastdvh.sweep(np.eye(4), limits=limits, checks="D50%<=20Gy", gap=0, tau=[20])
    assert result.checks[0].answer == "can_be_violated"
    assert np.sort(result.checks[0].weights)[2] > 20
