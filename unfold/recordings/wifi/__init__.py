"""An 802.11a/g receiver for captures at 20 MS/s."""
