//! Pools, FlexVols, consistency points and read paths for Stroop.
