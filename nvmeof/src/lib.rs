//! Stroop's NVMe/TCP target.
