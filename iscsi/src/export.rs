//! What is offered under one target name, and to whom.

use std::collections::BTreeMap;
use std::fmt;

use block::Unit;

/// The tag of the one portal group, which holds every address.
pub(crate) const PORTAL_GROUP: u16 = 1;

#[derive(Clone)]
pub struct Export<L> {
    pub iqn: String,
    /// Hosts can address the numbers up to 16383.
    pub luns: BTreeMap<u16, Unit<L>>,
    pub hosts: Hosts,
    pub chap: Option<Chap>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Hosts {
    Any,
    /// Initiator names, in which case does not matter.
    Listed(Vec<String>),
}

impl Hosts {
    pub(crate) fn admit(&self, initiator: &str) -> bool {
        match self {
            Hosts::Any => true,
            Hosts::Listed(names) => names.iter().any(|name| name.eq_ignore_ascii_case(initiator)),
        }
    }
}

/// What an initiator must prove before it may log in.
#[derive(Clone, PartialEq, Eq)]
pub struct Chap {
    pub user: String,
    pub secret: String,
    /// The target's own user and secret, for initiators that challenge it. That secret must differ
    /// from the other (RFC 7143 §9.2.1).
    pub mutual: Option<(String, String)>,
}

impl fmt::Debug for Chap {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mutual = self.mutual.as_ref().map(|(user, _)| user);
        f.debug_struct("Chap")
            .field("user", &self.user)
            .field("mutual", &mutual)
            .finish_non_exhaustive()
    }
}
