//! The commands that a Linux host runs to reach a LUN.

use std::net::SocketAddr;

use target::api::{Hosts, IscsiExport, Lun, NvmeExport, quote};

/// The paths to print. Those for this machine alone would fail on another.
fn paths(addresses: &[SocketAddr]) -> impl Iterator<Item = SocketAddr> {
    let all_local = addresses.iter().all(|address| address.ip().is_loopback());
    addresses.iter().copied().filter(move |address| all_local || !address.ip().is_loopback())
}

fn nvme(export: &NvmeExport) -> String {
    let connect = |address: SocketAddr| {
        let (ip, port, nqn) = (address.ip(), address.port(), quote(&export.nqn));
        format!("  nvme connect -t tcp -a {ip} -s {port} -n {nqn}\n")
    };
    paths(&export.nvme_addresses)
        .map(connect)
        .fold("  modprobe nvme-tcp\n".into(), |all, it| all + &it)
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
    let open = if lun.name.snapshot.is_some() { "open, read-only," } else { "open" };
    if let Some(export) = &lun.nvme {
        paragraphs.push(format!(
            "{} is {open} over NVMe/TCP to {}. On the host, as root:\n{}{nvme_extra}",
            lun.name,
            audience(&export.nvme_hosts),
            nvme(export)
        ));
    }
    if let Some(export) = &lun.iscsi {
        let (chap, secrets) = match (&export.chap_user, &export.mutual_chap_user) {
            (None, _) => ("", ""),
            (Some(_), None) => (", with CHAP", ", with CHAP_SECRET set"),
            (Some(_), Some(_)) => {
                (", with mutual CHAP", ", with CHAP_SECRET and MUTUAL_CHAP_SECRET set")
            }
        };
        paragraphs.push(format!(
            "{} is {open} over iSCSI to {}{chap}. On the host, as root{secrets}:\n{}",
            lun.name,
            audience(&export.iscsi_hosts),
            String::from_iter(paths(&export.iscsi_addresses).map(|address| iscsi(export, address)))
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
