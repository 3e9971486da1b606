import pytest

from fastdvh import InputError, reference_from_points
from fastdvh._cli.inputs import Reference
from tests.io.known import FIXTURES


def test_points_are_joined_by_straight_lines():
    dvh = reference_from_points("Dmax<=50Gy, V20Gy<=35%, D2%<=45Gy")
    assert (dvh.dose.tolist(), dvh.volume.tolist()) == ([0, 20, 45, 50], [1, 0.35, 0.02, 0])
    assert reference_from_points("Dmax<=0.5Gy").unit == "Gy"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "empty"),
        ("Dmax<=50Gy, V20<=35%", "in 'V20<=35%', the dose '20' needs the unit.*V20Gy<=35%"),
        ("V20Gy<=35", "needs the unit %"),
        ("V20Gy<=135%", "above 100%"),
        ("V-2Gy<=35%", "negative"),
        ("D95%>=60Gy", "lower limit"),
        ("D2cc<=45Gy", "absolute volume"),
        ("V95%<=3%", "`prescription`"),
        ("Dmax<=5,000cGy", "thousands"),
        ("Dmax<=1e999Gy", "not a number"),
        ("Dlow<=5Gy", "'Dlow' is not a known quantity"),
        ("V20Gy<=35% Dmax<=50Gy", "comma"),
        ("gEUD(0.5)<=40Gy", "1 or more"),
        ("Dmean<=26Gy", "not a point"),
        ("V20Gy<=35%", "Add the maximum dose"),
        ("V20Gy<=35%, V30Gy<=40%, Dmax<=50Gy", "'V30Gy<=40%' allows more volume"),
    ],
)
def test_errors_point_at_the_fault(text, cause):
    with pytest.raises(InputError, match=f"`points`.*{cause}"):
        reference_from_points(text)


def test_the_options_take_one_reference():
    path = FIXTURES / "eclipse.txt"
    options = Reference(reference=path, reference_structure="Rectum", plan="Sum", structure="Other")
    assert options.read_reference(required=True).mean_dose == 30
    assert Reference(points="Dmax<=50Gy").read_reference(required=True).mean_dose == 25
    with pytest.raises(InputError, match="no reference"):
        Reference().read_reference(required=True)
    with pytest.raises(InputError, match="not both"):
        Reference(reference=path, points="Dmax<=50Gy").read_reference(required=True)
