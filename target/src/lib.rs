//! Stroop's server: exports, access control and the management API.
