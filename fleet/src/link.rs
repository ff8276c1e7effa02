//! One connection to NATS, with the fleet's two streams. It is never mended: a new one reads the credentials again,
//! and finds out whether the stream is still the same.

use std::fmt::Display;
use std::time::Duration;

use async_nats::jetstream::stream::{Config, RawMessageErrorKind, Stream};
use async_nats::jetstream::{self, Context};
use async_nats::{Client, ConnectOptions, Event};
use bytes::Bytes;
use ringroad_config::Fleet;
use tokio::sync::watch;

use crate::member::Settings;
use crate::position::Extent;

/// What a stream that a node makes keeps. Whoever changes that later is not overruled.
const PURGES_KEPT_FOR: Duration = Duration::from_secs(7 * 24 * 3600);
const PURGES_KEPT_BYTES: i64 = 1 << 30;
const NODES_KEPT_FOR: Duration = Duration::from_secs(3600);
const NODES_KEPT_BYTES: i64 = 16 << 20;

pub struct Link {
    pub client: Client,
    /// The purges, in their order.
    pub purges: Stream,
    /// The last word of each node.
    pub nodes: Stream,
    jetstream: Context,
    prefix: String,
    timeout: Duration,
    failure: watch::Sender<Option<String>>,
}

impl Link {
    /// Makes the streams if they do not exist.
    pub async fn open(settings: &Settings) -> Result<Self, String> {
        let Settings { fleet, stream, timeout, .. } = settings;
        let failure = watch::Sender::new(None);
        let on_event = {
            let failure = failure.clone();
            move |event| {
                match event {
                    Event::Disconnected | Event::Closed => note(&failure, "the connection has been lost".into()),
                    Event::ServerError(_) | Event::SlowConsumer(_) => note(&failure, event.to_string()),
                    _ => {}
                }
                async {}
            }
        };
        let options = secured(fleet)?.name(&settings.name).connection_timeout(*timeout).request_timeout(Some(*timeout));
        let connected = options.event_callback(on_event).connect(&fleet.servers[..]).await;
        let client = connected.map_err(|error| format!("{}: {error}", fleet.servers.join(", ")))?;
        let jetstream = jetstream::ContextBuilder::new().timeout(*timeout).ack_timeout(*timeout).build(client.clone());
        let shared = Config { num_replicas: settings.replicas, ..Config::default() };
        let purges = Config {
            name: stream.clone(),
            subjects: vec![format!("{stream}.purge")],
            max_age: PURGES_KEPT_FOR,
            max_bytes: PURGES_KEPT_BYTES,
            ..shared.clone()
        };
        let nodes = Config {
            name: format!("{stream}_nodes"),
            subjects: vec![format!("{stream}.node.>")],
            max_age: NODES_KEPT_FOR,
            max_bytes: NODES_KEPT_BYTES,
            max_messages_per_subject: 1,
            ..shared
        };
        let both = async { tokio::try_join!(open_stream(&jetstream, purges), open_stream(&jetstream, nodes)) };
        let (purges, nodes) = tokio::select! {
            streams = both => streams?,
            cause = first_failure(&failure) => return Err(cause),
        };
        Ok(Self { client, purges, nodes, jetstream, prefix: stream.clone(), timeout: *timeout, failure })
    }

    pub fn subject(&self, rest: &str) -> String {
        format!("{}.{rest}", self.prefix)
    }

    /// Gives the message's number once NATS has stored it.
    pub async fn store(&self, subject: &str, payload: Bytes) -> Result<u64, String> {
        let store = async { self.jetstream.publish(self.subject(subject), payload).await?.await };
        tokio::select! {
            biased;
            cause = self.lost() => Err(cause),
            stored = tokio::time::timeout(self.timeout, store) => match stored {
                Ok(stored) => stored.map(|ack| ack.sequence).map_err(failed("store a message")),
                Err(_) => Err("cannot store a message: timed out".into()),
            },
        }
    }

    /// What the stream of purges holds now.
    pub async fn extent(&self) -> Result<Extent, String> {
        let info = self.purges.get_info().await.map_err(failed("look at the stream"))?;
        let created_unix_nanos = nanos(info.created.unix_timestamp_nanos());
        Ok(Extent { created_unix_nanos, first: info.state.first_sequence, last: info.state.last_sequence })
    }

    /// When the purge with this number was stored, if the stream has it.
    pub async fn time_of(&self, sequence: u64) -> Result<Option<u64>, String> {
        match self.purges.get_raw_message(sequence).await {
            Ok(message) => Ok(Some(nanos(message.time.unix_timestamp_nanos()))),
            Err(error) if error.kind() == RawMessageErrorKind::NoMessageFound => Ok(None),
            Err(error) => Err(failed("read the stream")(error)),
        }
    }

    pub fn give_up(&self, cause: String) {
        note(&self.failure, cause);
    }

    /// Resolves, with the cause, when the link is no longer to be used.
    pub async fn lost(&self) -> String {
        first_failure(&self.failure).await
    }
}

pub fn failed<E: Display>(action: &str) -> impl FnOnce(E) -> String {
    move |error| format!("cannot {action}: {error}")
}

pub fn nanos(unix_nanos: i128) -> u64 {
    unix_nanos.try_into().unwrap_or(0)
}

async fn open_stream(jetstream: &Context, config: Config) -> Result<Stream, String> {
    let action = format!("open or make the JetStream stream {}", config.name);
    jetstream.get_or_create_stream(config).await.map_err(failed(&action))
}

fn note(failure: &watch::Sender<Option<String>>, cause: String) {
    failure.send_modify(|first| _ = first.get_or_insert(cause));
}

async fn first_failure(failure: &watch::Sender<Option<String>>) -> String {
    failure.subscribe().wait_for(Option::is_some).await.ok().and_then(|cause| cause.clone()).unwrap_or_default()
}

/// With the credentials and the certificates that the files have now.
fn secured(fleet: &Fleet) -> Result<ConnectOptions, String> {
    let mut options = ConnectOptions::new();
    if let Some(path) = &fleet.credentials_file {
        let text = Fleet::read_file(path)?;
        options = match text.split_once(':') {
            _ if text.contains("BEGIN NATS USER JWT") => {
                options.credentials(&(text + "\n")).map_err(failed(&format!("use {}", path.display())))?
            }
            _ if text.contains('\n') => {
                return Err(format!("{} is no .creds file, and has several lines", path.display()));
            }
            Some((user, password)) => options.user_and_password(user.into(), password.into()),
            None if text.starts_with("SU") && text.len() == 58 => options.nkey(text),
            None => options.token(text),
        };
    }
    if let Some(path) = &fleet.ca_file {
        options = options.add_root_certificates(path.clone());
    }
    if let Some((certificate, key)) = &fleet.identity {
        options = options.add_client_certificate(certificate.clone(), key.clone());
    }
    // Servers name others, and those must not get the credentials in the clear.
    let names_tls = fleet.servers.iter().any(|server| server.starts_with("tls://"));
    Ok(options.require_tls(names_tls || fleet.ca_file.is_some() || fleet.identity.is_some()))
}
