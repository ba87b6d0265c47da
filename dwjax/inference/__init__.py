"""From a likelihood to a calibrated posterior: `fit`, `adjust`, `sample`, or all in `infer`."""
