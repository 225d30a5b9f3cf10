"""Every method, on every split of up to six ranks, and across restarts."""

from tests.parallel.test_ranks import check_every_method


def test_every_method_on_every_split(tmp_path, subtests):
    check_every_method(tmp_path, subtests, is_thorough=True)
