//! Drives, labels and RAID-DP for Stroop.
