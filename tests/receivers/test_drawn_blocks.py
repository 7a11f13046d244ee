"""Whatever the format of single-carrier blocks, `receiver_for` decodes what least squares and MMSE decode."""

import pytest
from drawn_blocks import PLACINGS, DrawnBlocks

import unfold


@pytest.mark.parametrize("seed", range(3 * len(PLACINGS)))
def test_it_decodes_where_the_textbook_receiver_does(seed):
    drawn = DrawnBlocks(seed, longest=512)
    level = drawn.easy_level() or 40
    receiver = unfold.receiver_for(drawn.format, drawn.code)
    for snr_db in (level, level + 25):
        assert drawn.lost(receiver(drawn.samples(snr_db))) <= drawn.lost(drawn.textbook(snr_db)), str(drawn)
