//! `stroop host`.

use anyhow::Result;
use target::api::{Client, Session};

use crate::output::{Output, table};

#[derive(clap::Subcommand)]
pub enum Command {
    /// List who is connected to what, with a line for each path
    List,
}

pub fn run(Command::List: Command, client: &Client, output: Output) -> Result<()> {
    let row = |session: &Session| {
        [
            session.host.clone(),
            session.lun.to_string(),
            session.protocol.name().into(),
            session.host_address.ip().to_string(),
            session.server_address.to_string(),
            session.connections.to_string(),
        ]
    };
    output.report(&client.hosts()?, |sessions| {
        table(["HOST", "LUN", "PROTOCOL", "FROM", "TO", ">CONNECTIONS"], sessions.iter().map(row))
    })
}
