//! The servers behind the proxy, and one record of what they were all asked.

use std::net::{SocketAddr, TcpListener};
use std::sync::{Arc, Mutex};

use crate::kit::*;

const NAMES: [&str; 6] = ["origin", "direct", "p1", "p2", "p3", "secure"];

pub struct Servers {
    all: [Origin; NAMES.len()],
    dead: SocketAddr,
    step: Arc<Mutex<Step>>,
}

#[derive(Default)]
struct Step {
    scripts: Vec<Script>,
    asked: Vec<(&'static str, Seen)>,
}

impl Servers {
    pub fn new() -> Self {
        let step = Arc::new(Mutex::new(Step::default()));
        let all = std::array::from_fn(|at| {
            // Traffic Server sends nothing for 127.0.0.1 to a parent.
            let address = if at == 0 { ([127, 0, 0, 1], 0).into() } else { own_address() };
            let step = step.clone();
            let server = Origin::serve_on(TcpListener::bind(address).unwrap(), move |seen| {
                let mut step = step.lock().unwrap();
                step.asked.push((NAMES[at], seen.clone()));
                step.scripts.get(at).cloned().unwrap_or(reply(599))
            });
            match NAMES[at] {
                "secure" => server.secured(AUTHORITY.issue(&format!("site.test {}", address.ip())).server(&[])),
                _ => server,
            }
        });
        Self { all, dead: own_address(), step }
    }

    pub fn origin(&self) -> &Origin {
        &self.all[0]
    }

    pub fn addresses(&self) -> impl Iterator<Item = (&'static str, SocketAddr)> {
        NAMES.into_iter().zip(self.all.iter().map(|server| server.address)).chain([("dead", self.dead)])
    }

    pub fn begin_step(&self, script_for: impl Fn(&str) -> Script) {
        *self.step.lock().unwrap() = Step { scripts: NAMES.map(script_for).into(), asked: Vec::new() };
    }

    /// Since the step began.
    pub fn asked(&self) -> Vec<(&'static str, Seen)> {
        self.step.lock().unwrap().asked.clone()
    }
}
