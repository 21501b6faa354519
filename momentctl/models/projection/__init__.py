"""The paper's closure: moment equations fitted in the span of the kernels."""
