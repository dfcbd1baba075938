//! Giving LUNs to hosts, taking them away, and seeing who is connected.

use std::collections::BTreeMap;

use block::Lun as _;
use wafl::Change;

use super::export::{Export, ISCSI_LUN, NSID};
use super::{Served, Service};
use crate::api::{Access, Code, Error, Hosts, Lun, LunName, Protocol, Session, Withdrawal, quote};

impl Service {
    /// Returns once no command can still land from a host that has lost its access.
    pub async fn export(&self, name: &LunName, access: Access) -> Result<Lun, Error> {
        let _changing = self.0.changing.lock().await;
        let Served { unit, mut export } = self.served(name)?;
        let command = format!("lun export {name}{}", flags(&access));
        export.grant(name, unit.lun().info().uuid, access)?;
        self.store(name, export, command).await
    }

    pub async fn unexport(&self, name: &LunName, withdrawal: Withdrawal) -> Result<Lun, Error> {
        let _changing = self.0.changing.lock().await;
        let mut export = self.served(name)?.export;
        export.revoke(name, &withdrawal)?;
        let mut command = format!("lun unexport {name}");
        command.extend(withdrawal.protocol.map(|only| format!(" --{}", only.name())));
        command.extend(withdrawal.host.map(|host| format!(" --host {}", quote(&host))));
        self.store(name, export, command).await
    }

    async fn store(&self, name: &LunName, export: Export, command: String) -> Result<Lun, Error> {
        let LunName { volume, lun, snapshot, .. } = name.clone();
        let set = Change::SetExport { volume, snapshot, name: lun, export: export.to_stored() };
        self.change_lun(name, set, command).await.and_then(|()| self.lun(name))
    }

    /// In the order of the hosts' names. It works on any executor.
    pub fn hosts(&self) -> Vec<Session> {
        let mut luns = BTreeMap::new();
        for (lun, Served { export, .. }) in &self.0.catalog.lock().luns {
            luns.extend(export.nvme.as_ref().map(|nvme| (nvme.name.clone(), lun.clone())));
            luns.extend(export.iscsi.as_ref().map(|iscsi| (iscsi.name.clone(), lun.clone())));
        }
        let nvme = self.0.nvme.visitors().into_iter().map(|it| (Protocol::Nvme, it));
        let iscsi = self.0.iscsi.visitors().into_iter().map(|it| (Protocol::Iscsi, it));
        let session = |(protocol, visitor): (Protocol, block::Visitor)| {
            Some(Session {
                lun: luns.get(&visitor.export)?.clone(),
                host: visitor.host,
                protocol,
                host_address: visitor.peer,
                server_address: visitor.local,
                connections: visitor.connections,
            })
        };
        let mut sessions: Vec<Session> = nvme.chain(iscsi).filter_map(session).collect();
        sessions.sort();
        sessions
    }

    /// Refuses, with the way out, if a host is connected to one of `luns`.
    pub(super) fn check_unused(&self, luns: &[LunName], advice: &str) -> Result<(), Error> {
        match self.hosts().into_iter().find(|session| luns.contains(&session.lun)) {
            None => Ok(()),
            Some(Session { host, lun, .. }) => {
                Err(Code::InUse.error(format!("the host {host:?} is connected to {lun}: {advice}")))
            }
        }
    }

    /// Cuts off a LUN's hosts until it is next published. What its pool stores stays.
    pub(super) async fn withdraw(&self, name: &LunName) {
        let served = self.0.catalog.lock().luns.get(name).cloned();
        if let Some(served) = served {
            self.publish(name, Served { export: Export::default(), ..served }).await;
        }
    }

    /// Puts a LUN in the catalog, and brings both protocols into line with its export and size.
    pub(super) async fn publish(&self, name: &LunName, served: Served) {
        let before = self.0.catalog.lock().luns.insert(name.clone(), served.clone());
        let before = before.map(|served| served.export).unwrap_or_default();
        let Served { unit, export } = served;
        if let Some(now) = export.nvme.clone() {
            self.0.nvme.export(nvmeof::Export {
                nqn: now.name,
                namespaces: BTreeMap::from([(NSID, unit.clone())]),
                hosts: match now.access.hosts {
                    Hosts::Any => nvmeof::Hosts::Any,
                    Hosts::Listed(names) => nvmeof::Hosts::Listed(names),
                },
            });
        }
        if let Some(now) = export.iscsi.clone() {
            self.0.iscsi.export(iscsi::Export {
                iqn: now.name,
                luns: BTreeMap::from([(ISCSI_LUN, unit)]),
                hosts: match now.access.hosts {
                    Hosts::Any => iscsi::Hosts::Any,
                    Hosts::Listed(names) => iscsi::Hosts::Listed(names),
                },
                chap: now.access.chap.map(|host| iscsi::Chap {
                    user: host.user,
                    secret: host.secret,
                    mutual: now.access.mutual_chap.map(|target| (target.user, target.secret)),
                }),
            });
        }
        let nvme = async {
            match (before.nvme, export.nvme) {
                (Some(old), Some(now)) if old.name == now.name => {
                    self.0.nvme.drain(&now.name).await
                }
                (Some(old), _) => self.0.nvme.unexport(&old.name).await,
                (None, _) => {}
            }
        };
        let iscsi = async {
            match (before.iscsi, export.iscsi) {
                (Some(old), Some(now)) if old.name == now.name => {
                    self.0.iscsi.drain(&now.name).await
                }
                (Some(old), _) => self.0.iscsi.unexport(&old.name).await,
                (None, _) => {}
            }
        };
        futures_util::future::join(nvme, iscsi).await;
    }
}

/// The flags of `lun export` that ask for `access`, without its secrets.
fn flags(Access { nvme, iscsi }: &Access) -> String {
    let audience = |protocol: &str, hosts: &Hosts| match hosts {
        Hosts::Any => format!(" --{protocol} --any-host"),
        Hosts::Listed(names) => {
            names.iter().fold(format!(" --{protocol}"), |all, name| all + " --host " + &quote(name))
        }
    };
    let mut flags = String::from_iter(nvme.iter().map(|nvme| audience("nvme", &nvme.hosts)));
    if let Some(iscsi) = iscsi {
        flags += &audience("iscsi", &iscsi.hosts);
        for (flag, chap) in [("chap-user", &iscsi.chap), ("mutual-chap-user", &iscsi.mutual_chap)] {
            flags.extend(chap.iter().map(|chap| format!(" --{flag} {}", quote(&chap.user))));
        }
    }
    flags
}
