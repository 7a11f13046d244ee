# The built-in detectors: the name that receiver.detector takes, and its class.
lmmse: unfold.detectors.lmmse.LMMSEDetector
exact: unfold.detectors.exact.ExactDetector
ep: unfold.detectors.ep.EPDetector
kbest: unfold.detectors.kbest.KBestDetector
pic: unfold.detectors.pic.PICDetector
