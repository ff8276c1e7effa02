//! A server's part in its fleet: the member's settings, and its way to the cores.

use std::fs::DirBuilder;
use std::net::SocketAddr;
use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;
use std::{fs, io};

use ringroad_cache::replay;
use ringroad_cache_store::Store;
use ringroad_config::Config;
use ringroad_fleet::{Cache, Done, Member, Message, Settings, Start};
use ringroad_ring::Cores;
use rustix::fs::{Access, access};

use super::Server;
use crate::core::Core;

/// The first core speaks for all.
struct ByCores(Cores<Core>);

/// Nothing unless the configuration names a NATS server.
pub fn member(config: &Config, store: Option<&Store>, listening: &[SocketAddr], start: Start) -> Option<Member> {
    let records = &config.records;
    let settings = Settings {
        fleet: config.fleet.clone()?,
        stream: records.fleet_stream.to_string(),
        replicas: records.fleet_replicas,
        name: records.fleet_node_name.as_deref().map_or_else(|| usual_name(listening.first()), Into::into),
        timeout: records.fleet_timeout,
        outbox: outbox(config),
    };
    if settings.outbox.is_none() {
        tracing::warn!("no folder for state can be written, so purges that wait for NATS will not outlast the process");
    }
    Some(Member::new(settings, store.and_then(Store::bookmark).as_deref(), start))
}

/// The folder for purges that wait for NATS, beside the store's witness. It is made if need be.
pub fn outbox(config: &Config) -> Option<PathBuf> {
    let mut folders =
        config.fleet.iter().flat_map(|_| &config.storage.witness_paths).map(|it| it.with_extension("outbox"));
    folders.find(|folder| {
        let _ = folder.parent().map(fs::create_dir_all);
        let _ = DirBuilder::new().mode(0o700).create(folder);
        folder.is_dir() && access(folder, Access::WRITE_OK).is_ok()
    })
}

/// With the address too if the port has one, since several nodes may then share the host and the port.
fn usual_name(port: Option<&SocketAddr>) -> String {
    let uname = rustix::system::uname();
    let is_apart = |it: char| !it.is_ascii_alphanumeric() && it != '-';
    let host = uname.nodename().to_string_lossy();
    let host = host.split(is_apart).filter(|word| !word.is_empty()).collect::<Vec<_>>().join(".");
    match port {
        Some(port) if port.ip().is_unspecified() => format!("{host}:{}", port.port()),
        Some(port) => format!("{host}/{port}"),
        None => host,
    }
}

impl Server {
    /// Returns when the cache may be served from. The stripes must have been recovered.
    pub(super) fn join_fleet(&self) -> io::Result<()> {
        if let Some(member) = &self.shared.fleet {
            member.join(Box::new(ByCores(self.shared.cores.clone())))?;
            self.shared.cache.end_catching_up();
        }
        Ok(())
    }

    /// To say that it has applied a purge, a server must be the only one that serves from its store.
    pub(super) fn answer_roll_calls(&self) {
        if let Some(member) = self.shared.fleet.clone() {
            self.shared.cores.start(0, async move |core| {
                core.cache.cache.handover.outlast_predecessor().await;
                member.answer_roll_calls();
            });
        }
    }
}

impl Cache for ByCores {
    fn apply(&self, messages: Vec<Message>, done: Done) {
        self.0.start(0, async move |core| {
            done.tell(ringroad_proxy::apply_from_fleet(&core.proxy, messages).await.map_err(|error| error.to_string()));
        });
    }

    fn list_popular(&self, limit: usize, done: Box<dyn FnOnce(String) + Send>) {
        crate::popular::list(&self.0, limit, done);
    }

    fn save(&self, bookmark: Vec<u8>, done: Done) {
        self.0.start(0, async move |core| {
            done.tell(replay::save(&core.cache, &bookmark).await.map_err(|error| error.to_string()));
        });
    }
}
