//! Recognising files that hold a disk, but not byte for byte.

use std::path::Path;

use target::api::{LunName, quote};

/// A name, `qemu-img`'s name, and where which bytes mark it.
const IMAGES: &[(&str, &str, usize, &[u8])] = &[
    ("qcow", "qcow", 0, b"QFI\xfb\0\0\0\x01"),
    ("qcow2", "qcow2", 0, b"QFI\xfb"),
    ("VMDK", "vmdk", 0, b"KDMV"),
    ("VMDK", "vmdk", 0, b"COWD"),
    ("VMDK", "vmdk", 0, b"# Disk DescriptorFile"),
    ("VHDX", "vhdx", 0, b"vhdxfile"),
    ("VHD", "vpc", 0, b"conectix"),
    ("VDI", "vdi", 64, &[0x7f, 0x10, 0xda, 0xbe]),
];

const COMPRESSORS: &[(&str, &[u8])] =
    &[("gzip", &[0x1f, 0x8b, 8]), ("xz", b"\xfd7zXZ\0"), ("zstd", &[0x28, 0xb5, 0x2f, 0xfd])];

/// What the file is and how to load it, if `head` begins one that is not raw. A pipe has no `path`.
pub fn advice(head: &[u8], path: Option<&Path>, lun: &LunName) -> Option<String> {
    // Absolute, or `qemu-img` would take a ':' for a protocol and a leading '-' for a flag.
    let path = path.and_then(|path| std::path::absolute(path).ok());
    let shown = path.as_ref().map_or("FILE".into(), |path| path.to_string_lossy());
    let (file, raw) = (quote(&shown), quote(&format!("{shown}.raw")).into_owned());
    let marked = |at: usize, magic| head.get(at..).is_some_and(|rest| rest.starts_with(magic));
    if let Some((name, format, ..)) = IMAGES.iter().find(|(.., at, magic)| marked(*at, magic)) {
        return Some(format!(
            "this is a {name} image, and a LUN takes raw bytes. Convert it first:\n  \
             qemu-img convert -p -f {format} -O raw {file} {raw} && stroop lun load {lun} {raw}"
        ));
    }
    let (program, _) = COMPRESSORS.iter().find(|(_, magic)| marked(0, magic))?;
    Some(format!(
        "this is compressed with {program}, and a LUN takes raw bytes. Unpack it on the way:\n  \
         {program} -dc <{file} | stroop lun load {lun} -"
    ))
}
