//! A LUN's export as its pool stores it, and the rules for what may go into one.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::api::{Access, Code, Credential, Error, Hosts, IscsiAccess, LunName, NvmeAccess};
use crate::api::{Protocol, Withdrawal};

pub const NSID: u32 = 1;
pub const ISCSI_LUN: u16 = 0;

/// The domain `internal` is reserved for private use, so these names are nobody else's.
const AUTHORITY: &str = "2026-12.internal.stroop";
/// For NQNs (NVMe Base §4.7) and iSCSI names (RFC 7143 §4.2.7.1) alike.
const LONGEST_QUALIFIED_NAME: usize = 223;
const MAX_HOSTS: usize = 256;
/// RFC 7143 §9.2.1 asks for 96 bits, and open-iscsi keeps 255 bytes.
const SECRET_LENGTHS: std::ops::RangeInclusive<usize> = 12..=255;
const LONGEST_USER: usize = 255;

/// It keeps the names too, so that hosts find a LUN again whatever later LUNs come to be called.
///
/// An unknown field may restrict access, so an export that has one is not served.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Export {
    pub nvme: Option<Named<NvmeAccess>>,
    pub iscsi: Option<Named<IscsiAccess>>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Named<A> {
    pub name: String,
    pub access: A,
}

impl Export {
    /// Replaces the access of each protocol that `access` names.
    pub fn grant(&mut self, lun: &LunName, uuid: Uuid, access: Access) -> Result<(), Error> {
        if access.nvme.is_none() && access.iscsi.is_none() {
            return Err(Code::Invalid.error("name a protocol: nvme, iscsi or both"));
        }
        if let Some(mut access) = access.nvme {
            check_hosts(&mut access.hosts, host_nqn)?;
            let name = self.nvme.take().map_or_else(|| qualify("nqn", lun, uuid), |old| old.name);
            self.nvme = Some(Named { name, access });
        }
        if let Some(mut access) = access.iscsi {
            check_hosts(&mut access.hosts, initiator_name)?;
            check_chap(&access)?;
            let name = self.iscsi.take().map_or_else(|| qualify("iqn", lun, uuid), |old| old.name);
            self.iscsi = Some(Named { name, access });
        }
        Ok(())
    }

    /// Takes out a protocol or a host. A protocol goes with its last host.
    pub fn revoke(&mut self, lun: &LunName, withdrawal: &Withdrawal) -> Result<(), Error> {
        let mut found = withdrawal.host.is_none();
        let mut goes = |protocol, hosts: &mut Hosts| match (&withdrawal.host, hosts) {
            _ if withdrawal.protocol.is_some_and(|only| only != protocol) => false,
            (None, _) => true,
            (Some(_), Hosts::Any) => false,
            (Some(host), Hosts::Listed(names)) => {
                let folded = host.to_ascii_lowercase();
                let host = if protocol == Protocol::Iscsi { &folded } else { host };
                found |= names.contains(host);
                names.retain(|name| name != host);
                names.is_empty()
            }
        };
        self.nvme.take_if(|nvme| goes(Protocol::Nvme, &mut nvme.access.hosts));
        self.iscsi.take_if(|iscsi| goes(Protocol::Iscsi, &mut iscsi.access.hosts));
        if found {
            return Ok(());
        }
        Err(Code::NotFound.error(format!(
            "{lun} does not list the host {:?}: see `stroop lun list --json`. If it is open to any \
             host, export it again to those that may stay",
            withdrawal.host.as_deref().unwrap_or_default()
        )))
    }

    pub fn to_stored(&self) -> Option<serde_json::Value> {
        (self.nvme.is_some() || self.iscsi.is_some()).then(|| serde_json::json!(self))
    }
}

/// An iSCSI name has no capitals and no '_' (RFC 3722). The start of the UUID tells apart the LUNs
/// whose names that folds together, those of other servers, and one made in a deleted one's place.
fn qualify(scheme: &str, name: &LunName, uuid: Uuid) -> String {
    let readable = name.to_string().to_ascii_lowercase().replace(['/', '@'], ":").replace('_', "-");
    let (mut front, end) =
        (format!("{scheme}.{AUTHORITY}:{readable}"), format!(":{:08x}", uuid.as_fields().0));
    // Only a LUN in a snapshot can have a name that is too long.
    front.truncate(LONGEST_QUALIFIED_NAME - end.len());
    front + &end
}

fn check_hosts(hosts: &mut Hosts, check: fn(&str) -> Result<String, Error>) -> Result<(), Error> {
    let Hosts::Listed(names) = hosts else { return Ok(()) };
    if !(1..=MAX_HOSTS).contains(&names.len()) {
        let count = names.len();
        return Err(Code::Invalid.error(format!("list 1 to {MAX_HOSTS} hosts, not {count}")));
    }
    *names = names.iter().map(|name| check(name)).collect::<Result<_, _>>()?;
    names.sort();
    names.dedup();
    Ok(())
}

/// Whether `name` is `SCHEME.yyyy-mm.` and more, in one word of a length that both protocols take.
fn is_dated(name: &str, scheme: &str) -> bool {
    let Some(rest) = name.strip_prefix(scheme) else { return false };
    let dated = match rest.as_bytes() {
        [b'.', a, b, c, d, b'-', e, f, b'.', _, ..] => {
            [a, b, c, d, e, f].iter().all(|digit| digit.is_ascii_digit())
        }
        _ => false,
    };
    let one_word = !name.contains(|c: char| c.is_whitespace() || c.is_control() || c == ',');
    dated && one_word && name.len() <= LONGEST_QUALIFIED_NAME
}

/// NQNs are compared byte for byte.
fn host_nqn(name: &str) -> Result<String, Error> {
    let uuid = name.strip_prefix("nqn.2014-08.org.nvmexpress:uuid:");
    if is_dated(name, "nqn") && uuid.is_none_or(|uuid| Uuid::try_parse(uuid).is_ok()) {
        return Ok(name.into());
    }
    Err(Code::Invalid.error(format!(
        "{name:?} is not an NQN: use nqn.YYYY-MM.DOMAIN:NAME, in up to {LONGEST_QUALIFIED_NAME} \
         bytes, as the host has it in /etc/nvme/hostnqn"
    )))
}

/// iSCSI names are compared without regard to case.
fn initiator_name(name: &str) -> Result<String, Error> {
    let lower = name.to_ascii_lowercase();
    let is_hex = |scheme: &str, lengths: &[usize]| {
        lower.strip_prefix(scheme).is_some_and(|digits| {
            lengths.contains(&digits.len()) && digits.bytes().all(|byte| byte.is_ascii_hexdigit())
        })
    };
    if is_dated(&lower, "iqn") || is_hex("eui.", &[16]) || is_hex("naa.", &[16, 32]) {
        return Ok(lower);
    }
    Err(Code::Invalid.error(format!(
        "{name:?} is not an IQN: use iqn.YYYY-MM.DOMAIN:NAME, in up to {LONGEST_QUALIFIED_NAME} \
         bytes, as the host has it in /etc/iscsi/initiatorname.iscsi"
    )))
}

fn check_chap(access: &IscsiAccess) -> Result<(), Error> {
    access.chap.iter().chain(&access.mutual_chap).try_for_each(check_credential)?;
    match (&access.chap, &access.mutual_chap) {
        (None, Some(_)) => Err(Code::Invalid.error("mutual CHAP needs CHAP for the host as well")),
        // RFC 7143 §9.2.1: otherwise a host could have the target answer its own challenge.
        (Some(host), Some(target)) if host.secret == target.secret => {
            Err(Code::Invalid.error("mutual CHAP needs a different secret in each direction"))
        }
        _ => Ok(()),
    }
}

fn check_credential(Credential { user, secret }: &Credential) -> Result<(), Error> {
    if !(1..=LONGEST_USER).contains(&user.len()) || !user.bytes().all(|c| c.is_ascii_graphic()) {
        return Err(Code::Invalid.error(format!(
            "{user:?} cannot be a CHAP user: use 1 to {LONGEST_USER} printable ASCII characters, \
             without spaces"
        )));
    }
    let printable = secret.bytes().all(|c| c.is_ascii_graphic() || c == b' ');
    if !SECRET_LENGTHS.contains(&secret.len()) || !printable {
        return Err(Code::Invalid.error(format!(
            "the CHAP secret of {user:?} must be {} to {} printable ASCII characters",
            SECRET_LENGTHS.start(),
            SECRET_LENGTHS.end()
        )));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::api::LONGEST_NAME;

    #[test]
    fn the_longest_and_oddest_lun_name_makes_a_valid_iqn() {
        let part = format!("A_{}", "z".repeat(LONGEST_NAME - 2));
        let lun = format!("{part}/{part}/{part}@{part}").parse().unwrap();
        let iqn = qualify("iqn", &lun, Uuid::max());
        assert_eq!(initiator_name(&iqn).unwrap(), iqn);
        assert!(
            iqn.chars().all(|c| c.is_ascii_lowercase() || c.is_ascii_digit() || "-.:".contains(c))
        );
    }

    #[test]
    fn host_names_are_taken_as_hosts_write_them_and_refused_otherwise() {
        let uuid = "nqn.2014-08.org.nvmexpress:uuid:7c1f0a52-3b1e-4d0c-9a55-0d6e1c2b9f10";
        for good in [uuid, "nqn.2014-08.com.example:nvme:Host-1"] {
            assert_eq!(host_nqn(good).unwrap(), good);
        }
        for bad in ["", "nqn.", "nqn.2014-08.", "nqn.14-08.a:b", "nqn.2014-08.a b", &uuid[..50]] {
            assert!(host_nqn(bad).is_err(), "{bad}");
        }
        assert_eq!(
            initiator_name("iqn.1993-08.org.Debian:01:AB").unwrap(),
            "iqn.1993-08.org.debian:01:ab"
        );
        assert_eq!(initiator_name("eui.02004567A425678D").unwrap(), "eui.02004567a425678d");
        for bad in ["eui.0200", "iqn.1993-08.a,iqn.1993-08.b", "iqn.1993-08.a\n", uuid] {
            assert!(initiator_name(bad).is_err(), "{bad}");
        }
    }
}
