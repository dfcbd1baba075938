//! Stroop's iSCSI target and SCSI layer.
