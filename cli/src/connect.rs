//! The commands that a Linux host runs to reach a LUN.

use std::borrow::Cow;
use std::net::SocketAddr;

use target::api::{Hosts, IscsiExport, Lun, NvmeExport};

/// Leaves bare what no shell treats specially, so that names and addresses read as they are.
fn quote(word: &str) -> Cow<'_, str> {
    let plain = |c: char| c.is_ascii_alphanumeric() || "-_.:/".contains(c);
    if !word.is_empty() && word.chars().all(plain) {
        return word.into();
    }
    format!("'{}'", word.replace('\'', r"'\''")).into()
}

fn nvme(export: &NvmeExport, address: SocketAddr) -> String {
    let (ip, port, nqn) = (address.ip(), address.port(), quote(&export.nqn));
    format!("  modprobe nvme-tcp\n  nvme connect -t tcp -a {ip} -s {port} -n {nqn}\n")
}

fn iscsi(export: &IscsiExport, address: SocketAddr) -> String {
    let node =
        format!("iscsiadm -m node -T {} -p {}", quote(&export.iqn), quote(&address.to_string()));
    let Some(user) = &export.chap_user else {
        return format!("  {node} -o new && {node} --login\n");
    };
    let set = |key: &str, value: &str| {
        format!("  {node} -o update -n node.session.auth.{key} -v {value}\n")
    };
    let mut lines = format!("  {node} -o new\n") + &set("authmethod", "CHAP");
    lines += &(set("username", &quote(user)) + &set("password", "\"$CHAP_SECRET\""));
    if let Some(user) = &export.mutual_chap_user {
        lines +=
            &(set("username_in", &quote(user)) + &set("password_in", "\"$MUTUAL_CHAP_SECRET\""));
    }
    lines + &format!("  {node} --login\n")
}

fn audience(hosts: &Hosts) -> String {
    match hosts {
        Hosts::Any => "any host".into(),
        Hosts::Listed(names) => names.join(", "),
    }
}

/// For each protocol: who may connect, and how. `nvme_extra` follows the NVMe commands.
fn paragraphs(lun: &Lun, nvme_extra: &str) -> Vec<String> {
    let mut paragraphs = Vec::new();
    if let Some(export @ NvmeExport { nvme_address: Some(address), .. }) = &lun.nvme {
        paragraphs.push(format!(
            "{} is open over NVMe/TCP to {}. On the host, as root:\n{}{nvme_extra}",
            lun.name,
            audience(&export.nvme_hosts),
            nvme(export, *address)
        ));
    }
    if let Some(export @ IscsiExport { iscsi_address: Some(address), .. }) = &lun.iscsi {
        let (chap, secrets) = match (&export.chap_user, &export.mutual_chap_user) {
            (None, _) => ("", ""),
            (Some(_), None) => (", with CHAP", ", with CHAP_SECRET set"),
            (Some(_), Some(_)) => {
                (", with mutual CHAP", ", with CHAP_SECRET and MUTUAL_CHAP_SECRET set")
            }
        };
        paragraphs.push(format!(
            "{} is open over iSCSI to {}{chap}. On the host, as root{secrets}:\n{}",
            lun.name,
            audience(&export.iscsi_hosts),
            iscsi(export, *address)
        ));
    }
    paragraphs
}

fn loopback_note(luns: &[Lun]) -> Option<String> {
    let addresses = luns.iter().flat_map(|lun| {
        let nvme = lun.nvme.as_ref().and_then(|export| export.nvme_address);
        nvme.into_iter().chain(lun.iscsi.as_ref().and_then(|export| export.iscsi_address))
    });
    let local = addresses.map(|address| address.ip()).find(|ip| ip.is_loopback())?;
    Some(format!(
        "Only this machine can reach {local}. For other hosts, serve with --listen ADDR.\n"
    ))
}

pub fn export(lun: &Lun) -> String {
    let mut paragraphs = paragraphs(lun, "");
    paragraphs.extend(loopback_note(std::slice::from_ref(lun)));
    paragraphs.join("\n")
}

pub fn demo(luns: &[Lun]) -> String {
    let mut nvme_first: Vec<&Lun> = luns.iter().collect();
    nvme_first.sort_by_key(|lun| lun.nvme.is_none());
    let each = nvme_first.into_iter().flat_map(|lun| {
        // Nobody is invited to overwrite a LUN that they added to the demo's pool.
        let fio = (lun.name.to_string() == "demo/vol/nvme").then(|| fio(lun));
        paragraphs(lun, &fio.unwrap_or_default())
    });
    let paragraphs: Vec<String> = each.chain(loopback_note(luns)).collect();
    format!("\n{}\n", paragraphs.join("\n"))
}

/// udev names the device by the LUN's UUID, so this cannot hit another drive.
fn fio(lun: &Lun) -> String {
    format!(
        "Then load it, which overwrites what it holds:\n  fio --name=demo \
         --filename=/dev/disk/by-id/nvme-uuid.{} --allow_file_create=0 --direct=1 \
         --ioengine=libaio --iodepth=32 --rw=randwrite --bs=4k --size=256M --verify=crc32c \
         --verify_state_save=0\n",
        lun.uuid
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_shell_reads_each_quoted_word_back_as_it_was() {
        for word in ["iqn.2026-12.a:b", "[::1]:3260", "o'brien", "$HOME", "a b;c", "*", "~", ""] {
            let script = format!("printf '<%s>' {}", quote(word));
            let echoed = std::process::Command::new("sh").args(["-c", &script]).output().unwrap();
            assert_eq!(String::from_utf8(echoed.stdout).unwrap(), format!("<{word}>"));
        }
    }
}
