//! Recognising what other software has left on a drive.

use std::io;

use poller::{Drive, PAGE_SIZE, Page};

const K: u64 = 1024;

enum Place {
    Start(u64),
    /// This far before the end, and then rounded down to the given boundary.
    End(u64, u64),
}

use Place::{End, Start};

const MD: &[u8] = &0xa92b_4efc_u32.to_le_bytes();
const UBERBLOCK: &[u8] = &0x00ba_b10c_u64.to_le_bytes();

/// The more specific of two that can meet comes first.
const SIGNATURES: &[(&str, Place, &[u8])] = &[
    ("a GPT partition table", Start(512), b"EFI PART"),
    ("a GPT partition table", Start(4 * K), b"EFI PART"),
    ("a GPT partition table", End(512, 512), b"EFI PART"),
    ("a GPT partition table", End(4 * K, 4 * K), b"EFI PART"),
    ("an ext2, ext3 or ext4 file system", Start(K + 56), &[0x53, 0xef]),
    ("an XFS file system", Start(0), b"XFSB"),
    ("a Btrfs file system", Start(64 * K + 64), b"_BHRfS_M"),
    ("an F2FS file system", Start(K), &[0x10, 0x20, 0xf5, 0xf2]),
    ("an NTFS file system", Start(3), b"NTFS    "),
    ("an exFAT file system", Start(3), b"EXFAT   "),
    ("a ReFS file system", Start(3), b"ReFS"),
    ("an APFS container", Start(32), b"NXSB"),
    ("an HFS+ file system", Start(K), b"H+\0\x04"),
    ("a SquashFS file system", Start(0), b"hsqs"),
    ("an ISO 9660 file system", Start(32 * K + 1), b"CD001"),
    ("a UDF file system", Start(32 * K + 1), b"BEA01"),
    ("a JFS file system", Start(32 * K), b"JFS1"),
    ("a GFS2 file system", Start(64 * K), &[0x01, 0x16, 0x19, 0x70]),
    ("an OCFS2 file system", Start(8 * K), b"OCFSV2"),
    ("a VMFS volume", Start(K * K), &[0x0d, 0xd0, 0x01, 0xc0]),
    ("bcache or bcachefs", Start(4 * K + 24), &[0xc6, 0x85, 0x73, 0xf6]),
    ("swap space", Start(4 * K - 10), b"SWAPSPACE2"),
    ("swap space", Start(64 * K - 10), b"SWAPSPACE2"),
    ("a LUKS volume", Start(0), b"LUKS\xba\xbe"),
    ("an LVM volume", Start(0), b"LABELONE"),
    ("an LVM volume", Start(512), b"LABELONE"),
    ("a Linux RAID member", Start(0), MD),
    ("a Linux RAID member", Start(4 * K), MD),
    ("a Linux RAID member", End(8 * K, 4 * K), MD),
    ("a Linux RAID member", End(64 * K, 64 * K), MD),
    ("a ZFS pool", Start(16 * K + 24), b"version\0"),
    ("a ZFS pool", Start(128 * K), UBERBLOCK),
    ("a Ceph OSD", Start(0), b"bluestore block device"),
    ("a qcow2 image", Start(0), b"QFI\xfb"),
    ("a VMDK image", Start(0), b"KDMV"),
    ("a VHDX image", Start(0), b"vhdxfile"),
    ("a partition table or a FAT file system", Start(510), &[0x55, 0xaa]),
];

/// What the drive carries, and in which blocks. It needs a core, and a drive of 2 MiB or more.
async fn find(drive: &Drive) -> io::Result<Vec<(&'static str, u64)>> {
    let page = PAGE_SIZE as u64;
    let mut found = Vec::new();
    for (what, place, magic) in SIGNATURES {
        let offset = match *place {
            Start(offset) => offset,
            End(back, boundary) => (drive.blocks() * page - back) / boundary * boundary,
        };
        let pages = drive.read(offset / page, 1).await?;
        if pages[0][(offset % page) as usize..].starts_with(magic) {
            found.push((*what, offset / page));
        }
    }
    Ok(found)
}

pub async fn identify(drive: &Drive) -> io::Result<Option<&'static str>> {
    Ok(find(drive).await?.first().map(|(what, _)| *what))
}

/// Erases every signature, so that no other software claims the drive at the next boot.
pub async fn erase(drive: &Drive) -> io::Result<()> {
    for (_, block) in find(drive).await? {
        drive.write_durably(block, [Page::zeroed()].into_iter().collect()).await?;
    }
    Ok(())
}
