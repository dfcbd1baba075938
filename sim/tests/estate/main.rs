//! A server with several pools: groups, moves and replication, through the shipped `Service`.

mod admin;
mod campaign;
mod figures;
mod groups;
mod host;
mod model;
mod site;
mod streams;
