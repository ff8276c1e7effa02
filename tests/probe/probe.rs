//! A ringroad with `probe.so`, which does what a request tells it: `At-HOOK: ACTION ARGUMENT`, any number of times.

mod bodies;

use std::cell::RefCell;
use std::process::ExitCode;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use ringroad::plugins::*;

fn main() -> ExitCode {
    ringroad::main(ringroad::built_in_plugins().with("probe.so", Probe::new))
}

struct Probe {
    /// The URL that its rule matches, if it is on one.
    from: Option<Url>,
    counted: AtomicU32,
}

impl Probe {
    fn new(setup: &mut Setup<'_>) -> Result<Self> {
        Ok(Self { from: setup.rule().map(|rule| rule.from), counted: AtomicU32::new(0) })
    }
}

/// What the client is told in `Notes`.
#[derive(Default)]
struct Notes(RefCell<Vec<String>>);

impl Plugin for Probe {
    fn hooks(&self) -> Hooks {
        use Hook::*;
        let routing = ConnectionStart | ConnectionClose | Start | ReadRequest | PreRemap | Remap | PostRemap;
        routing | ReadCache | CacheLookupComplete | Dns | SendRequest | ReadResponse | SendResponse | Close
    }

    fn start_on_core(&self, core: &Core) -> Result<()> {
        eprintln!("probe: on core {}", core.index());
        Ok(())
    }

    fn notice(&self, event: Event<'_>) -> Result<()> {
        eprintln!("probe: event {event:?}");
        Ok(())
    }

    async fn handle_connection(&self, hook: Hook, connection: &Connection, _: &Core) -> Result<Flow> {
        eprintln!("probe: {hook:?} {}", connection.client);
        Ok(if connection.client.ip().to_string() == "127.0.0.9" { Flow::Refuse } else { Flow::Continue })
    }

    async fn handle(&self, hook: Hook, transaction: &Transaction) -> Result<Flow> {
        let text = |line: &[u8]| String::from_utf8_lossy(line).into_owned();
        let names = ["At-All".into(), format!("At-{hook:?}")];
        let orders: Vec<_> =
            names.iter().flat_map(|name| Vec::from_iter(transaction.request().fields.lines(name).map(text))).collect();
        let notes = transaction.context_or(Notes::default);
        for order in orders {
            match order.split_once(' ').unwrap_or((&order, "")) {
                ("refuse", _) => return Ok(Flow::Refuse),
                ("own-state", _) => {
                    let from = self.from.as_ref().ok_or("it is on no rule")?;
                    notes.0.borrow_mut().push(format!("{from} {}", self.counted.fetch_add(1, Relaxed)));
                }
                (action, argument) => {
                    let note = act(transaction, action, argument).await?;
                    notes.0.borrow_mut().extend(note);
                }
            }
        }
        match transaction.response_mut() {
            _ if notes.0.borrow().is_empty() => {}
            _ if hook == Hook::Close => eprintln!("probe: closed with {}", notes.0.borrow().join(" ")),
            Some(mut response) => response.fields.set("Notes", notes.0.borrow().join(" "))?,
            None => {}
        }
        Ok(Flow::Continue)
    }
}

async fn act(transaction: &Transaction, action: &str, argument: &str) -> Result<Option<String>> {
    let (core, (first, second)) = (transaction.core(), argument.split_once(' ').unwrap_or((argument, "")));
    match action {
        "trace" => {
            core.sleep(Duration::from_millis(1)).await;
            return Ok(transaction.hook().map(|hook| format!("{hook:?}")));
        }
        "aborted" => return Ok(Some(format!("aborted={}", transaction.is_aborted()))),
        "format" => {
            return Ok(Some(String::from_utf8(transaction.expand(&LogFormat::parse(argument, &core.records())?))?));
        }
        "uuids" => {
            return Ok(Some(format!(
                "{} {} {}",
                core.process_uuid(),
                Uuid::new_v4(),
                Uuid::parse_str(argument)?.get_version_num()
            )));
        }
        "remove-response" => _ = core.remove_object(&ringroad_plugins::ObjectKey::Response(argument.into())).await?,
        "remove-own" => _ = core.remove_object(&ringroad_plugins::ObjectKey::Own(argument.into())).await?,
        "resolve" => return Ok(Some(core.resolve(argument).await?[0].to_string())),
        "fetch" => {
            let mut request = Request::new(if second.is_empty() { "GET" } else { "POST" }, Url::parse(first)?)?;
            if second == "again" {
                request.fields.set("At-ReadRequest", format!("fetch {argument}"))?;
            }
            let (response, mut body) = core.fetch(request, second.to_owned().into(), None).await?;
            let nested = response.fields.get("Notes").map(Vec::from);
            let body = nested.unwrap_or(body.read_to_end(1000).await?.into());
            return Ok(Some(format!("{} {}", response.status(), String::from_utf8(body)?.trim())));
        }
        "hold" => {
            let request = transaction.request();
            let is_named =
                |handle: &FieldHandle| request.fields.line(*handle).is_some_and(|line| line.1 == argument.as_bytes());
            let handle = request.fields.handles().find(is_named).ok_or("no header has that value")?;
            transaction.context_or(|| handle);
        }
        "set-held" => {
            let handle = transaction.context::<FieldHandle>().ok_or("no header is held")?;
            transaction.request_mut().fields.set_line(*handle, argument)?;
        }
        "remove" => transaction.request_mut().fields.remove(argument),
        "panic" => panic!("as it was told"),
        "fail" => return Err("as it was told".into()),
        "status" => transaction.set_status(argument.parse()?),
        "redirect" => transaction.redirect(302, argument.replace("\\n", "\r\n")),
        "body" => transaction.set_error_body("text/x-own", argument.to_owned()),
        "field" => set_field(transaction, first, &second.replace("\\n", "\r\n"))?,
        "path" => transaction.request_mut().url.set_path(argument.replace("\\n", "\r\n")),
        "override" => transaction.override_record(&format!("proxy.config.{first}"), second)?,
        "count" => Metric::named(argument)?.add(1),
        "key" => transaction.set_cache_key(argument)?,
        "stale" => transaction.set_lookup(Lookup::Stale)?,
        "fresh" => transaction.set_lookup(Lookup::Fresh)?,
        "no-store" => transaction.set_no_store(true),
        "address" => transaction.set_server_address(argument.parse()?),
        "parent" => transaction.set_parent(first, second.parse()?)?,
        "follow" => transaction.follow(Url::parse(argument)?),
        "later" => {
            let value = argument.to_owned();
            transaction
                .on(Hook::SendResponse, async move |it| set_field(&it, "Later", &value).map(|()| Flow::Continue))?;
        }
        "transform" if second == "request" => transaction.transform_request(bodies::transform(first))?,
        "transform" if second == "original" => {
            transaction.transform_response(bodies::transform(first).keeping(Keep::Original))?
        }
        "transform" => transaction.transform_response(bodies::transform(first))?,
        "intercept" => transaction.intercept(bodies::intercept(first))?,
        "intercept-server" => transaction.intercept_server(bodies::intercept(first))?,
        _ => return Err(format!("there is no action {action}").into()),
    }
    Ok(None)
}

/// On the newest message.
fn set_field(transaction: &Transaction, name: &str, value: &str) -> Result<()> {
    let response = transaction.response_mut().or_else(|| transaction.server_response_mut());
    match response {
        Some(mut response) => response.fields.set(name, value),
        None => transaction.server_request_mut().unwrap_or_else(|| transaction.request_mut()).fields.set(name, value),
    }
}
