//! What commands carry as data. Fields have the specification's names, and `gap`s cover those that
//! are reserved or always zero.

use std::mem::offset_of;

use zerocopy::little_endian::{U16, U32, U64, U128};

use super::layout;

layout! {
    /// Fabrics §3.3.
    ConnectData[1024] {
        hostid: [u8; 16],
        cntlid: U16,
        gap18: [u8; 238],
        subnqn: [u8; 256],
        hostnqn: [u8; 256],
        gap768: [u8; 256],
    }
}

layout! {
    /// Base §5.15.2.2 and Fabrics §4.1.
    IdentifyController[4096] {
        gap0: [u8; 4],
        sn: [u8; 20],
        mn: [u8; 40],
        fr: [u8; 8],
        gap72: [u8; 4],
        cmic: u8,
        mdts: u8,
        cntlid: U16,
        ver: U32,
        gap84: [u8; 8],
        oaes: U32,
        ctratt: U32,
        gap100: [u8; 11],
        cntrltype: u8,
        gap112: [u8; 16],
        crdt: [U16; 3],
        gap134: [u8; 124],
        acl: u8,
        aerl: u8,
        frmw: u8,
        lpa: u8,
        elpe: u8,
        gap263: [u8; 57],
        kas: U16,
        gap322: [u8; 190],
        sqes: u8,
        cqes: u8,
        maxcmd: U16,
        nn: U32,
        oncs: U16,
        fuses: U16,
        gap524: u8,
        vwc: u8,
        gap526: [u8; 10],
        sgls: U32,
        gap540: [u8; 228],
        subnqn: [u8; 256],
        gap1024: [u8; 768],
        ioccsz: U32,
        iorcsz: U32,
        gap1800: [u8; 3],
        msdbd: u8,
        gap1804: [u8; 2292],
    }
}

const _: () = assert!(offset_of!(IdentifyController, kas) == 320);
const _: () = assert!(offset_of!(IdentifyController, ioccsz) == 1792);

layout! {
    /// Base §5.15.2.1.
    IdentifyNamespace[4096] {
        nsze: U64,
        ncap: U64,
        nuse: U64,
        nsfeat: u8,
        gap25: [u8; 5],
        nmic: u8,
        rescap: u8,
        gap32: u8,
        dlfeat: u8,
        nawun: U16,
        nawupf: U16,
        nacwu: U16,
        nabsn: U16,
        nabo: U16,
        nabspf: U16,
        noiob: U16,
        nvmcap: U128,
        npwg: U16,
        npwa: U16,
        npdg: U16,
        npda: U16,
        nows: U16,
        gap74: [u8; 25],
        nsattr: u8,
        gap100: [u8; 4],
        nguid: [u8; 16],
        gap120: [u8; 10],
        /// Of the only LBA format.
        lbads: u8,
        gap131: [u8; 3965],
    }
}

layout! {
    /// Base §5.14.1.1.
    ErrorEntry[64] {
        count: U64,
        sqid: U16,
        cid: U16,
        status: U16,
        location: U16,
        lba: U64,
        nsid: U32,
        gap28: [u8; 36],
    }
}

layout! {
    /// Base §5.14.1.2.
    Health[512] {
        gap0: [u8; 3],
        available_spare: u8,
        gap4: [u8; 28],
        data_units_read: U128,
        data_units_written: U128,
        host_reads: U128,
        host_writes: U128,
        gap96: [u8; 64],
        media_errors: U128,
        error_entries: U128,
        gap192: [u8; 320],
    }
}

layout! {
    /// Base §5.14.1.16.1.
    ReservationNotice[64] {
        count: U64,
        kind: u8,
        available: u8,
        gap10: [u8; 2],
        nsid: U32,
        gap16: [u8; 48],
    }
}

layout! {
    /// Fabrics §5.3.
    DiscoveryHeader[1024] {
        genctr: U64,
        numrec: U64,
        gap16: [u8; 1008],
    }
}

layout! {
    DiscoveryEntry[1024] {
        trtype: u8,
        adrfam: u8,
        subtype: u8,
        treq: u8,
        portid: U16,
        cntlid: U16,
        asqsz: U16,
        gap10: [u8; 22],
        trsvcid: [u8; 32],
        gap64: [u8; 192],
        subnqn: [u8; 256],
        traddr: [u8; 256],
        gap768: [u8; 256],
    }
}

layout! {
    /// Base §6.7.
    DatasetRange[16] {
        attributes: U32,
        blocks: U32,
        lba: U64,
    }
}

layout! {
    /// The extended form, of Base §6.13.
    ReservationStatus[64] {
        generation: U32,
        rtype: u8,
        regctl: U16,
        gap7: [u8; 2],
        ptpls: u8,
        gap10: [u8; 54],
    }
}

layout! {
    RegisteredController[64] {
        cntlid: U16,
        rcsts: u8,
        gap3: [u8; 5],
        rkey: U64,
        hostid: [u8; 16],
        gap32: [u8; 32],
    }
}
