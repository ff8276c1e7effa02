//! Plugins and the control plane: their events, their place in a reload, and one that hangs.

use std::path::PathBuf;
use std::sync::{Arc, Mutex, mpsc};
use std::time::{Duration, Instant};
use std::{fs, thread};

use ringroad_config::{Environment, Recipe};
use ringroad_plugins::{Event, Flow, Hook, Hooks, Plugin, Registry, Result, Setup, Transaction};
use ringroad_server::{Launch, call};
use serde_json::{Value, json};

/// Notes each event, with what its file said when it was made.
struct Witness(String, Arc<Mutex<Vec<String>>>);

impl Plugin for Witness {
    fn hooks(&self) -> Hooks {
        Hooks::NONE
    }

    async fn handle(&self, _: Hook, _: &Transaction) -> Result<Flow> {
        Err("it has no hook".into())
    }

    fn notice(&self, event: Event<'_>) -> Result<()> {
        self.1.lock().unwrap().push(format!("{} {event:?}", self.0));
        Ok(())
    }
}

struct Socket(PathBuf);

impl Socket {
    fn call(&self, method: &str, params: Value) -> Value {
        call(&self.0, method, &params).unwrap()
    }

    /// The trace, once it has this status.
    fn await_trace(&self, token: &str, status: &str) -> Value {
        let deadline = Instant::now() + Duration::from_secs(60);
        loop {
            let trace = self.call("get_reload_config_status", json!({"token": token}))["result"]["tasks"][0].take();
            if trace["status"] == status {
                return trace;
            }
            assert!(trace["status"] == "in_progress" && Instant::now() < deadline, "{trace}");
            thread::sleep(Duration::from_millis(2));
        }
    }
}

#[test]
fn plugins_take_part_in_reloads_and_one_that_hangs_is_left_behind() {
    let (folder, events) = (tempfile::tempdir().unwrap(), Arc::new(Mutex::new(Vec::new())));
    let write = |name: &str, text: &str| fs::write(folder.path().join(name), text).unwrap();
    let records = "CONFIG proxy.config.http.server_ports STRING 20999:ip-in=127.254.0.7\n\
        CONFIG proxy.config.local_state_dir STRING state\nCONFIG proxy.config.admin.reload.check_interval STRING 1s\n";
    [("records.config", records), ("plugin.config", "witness.so\n"), ("word", "first")]
        .iter()
        .for_each(|it| write(it.0, it.1));
    let (noted, (hanging, hangs)) = (events.clone(), mpsc::channel());
    let registry =
        Registry::default().with("witness.so", move |setup: &mut Setup<'_>| match &*setup.read_text("word")? {
            "hang" => {
                let (release, released) = mpsc::channel::<()>();
                let _ = (hanging.send(release), released.recv());
                Ok(Witness("hang".into(), noted.clone()))
            }
            word => Ok(Witness(word.into(), noted.clone())),
        });
    let mut launch = Launch::new(Recipe::for_folder(folder.path(), &Environment::default())).unwrap();
    let (prepared, problems) = launch.prepare(registry);
    let service = launch.start(prepared.unwrap_or_else(|| panic!("{problems:?}"))).unwrap();
    let (running, socket) = (thread::spawn(|| service.run()), Socket(folder.path().join("state/jsonrpc20.sock")));
    let reload = |token: &str, word: &str, force: bool| {
        write("word", word);
        socket.call("admin_config_reload", json!({"token": token, "force": force}))
    };

    reload("stuck", "hang", false);
    let release = hangs.recv().unwrap();
    assert_eq!(reload("refused", "second", false)["error"]["data"][0]["token"], "stuck");
    reload("forced", "second", true);
    assert_eq!(
        socket.await_trace("forced", "success")["sub_tasks"][0]["sub_tasks"][0]["description"],
        "witness.so at plugin.config:1"
    );
    socket.await_trace("stuck", "fail");
    drop(release);

    socket.call(
        "admin_config_set_records",
        json!([{"record_name": "proxy.config.admin.reload.timeout", "record_value": "1s"}]),
    );
    reload("slow", "hang", false);
    socket.await_trace("slow", "timeout");
    socket.call("admin_plugin_send_basic_msg", json!({"tag": "t", "data": "a"}));
    socket.call("admin_server_shutdown", json!({}));
    running.join().unwrap();

    let expected = "first TlsConfigured, first PortsInitialized, first CacheReady, first PortsReady, \
        second TlsConfigured, second Reloaded, second TlsConfigured, second Reloaded, \
        second Message { tag: \"t\", data: [97] }, second Shutdown";
    assert_eq!(events.lock().unwrap().join(", "), expected);
}
