//! Who is called at a transaction's hooks, and the calling.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use smallvec::SmallVec;

use crate::error::{Author, contain_async};
use crate::host::{LocalFuture, Set};
use crate::{Flow, Hook, Hooks, Result, Transaction};

/// So that a hook which adds itself again comes to an end.
const MOST_LINKS: usize = 256;

type Closure = dyn Fn(Transaction) -> LocalFuture<'static, Result<Flow>>;

#[derive(Clone, Default)]
pub struct Chain {
    /// Global plugins, then the rest in the order that they were added.
    links: RefCell<SmallVec<[Link; 3]>>,
    wanted: Cell<Hooks>,
    /// Who is being called, or was last, and where.
    running: Cell<Option<(Author, Hook)>>,
    ignores_refusals: Cell<bool>,
}

#[derive(Clone)]
struct Link {
    hooks: Hooks,
    author: Author,
    code: Code,
}

#[derive(Clone)]
enum Code {
    /// A position in the set.
    Plugin(usize),
    Closure(Rc<Closure>),
}

impl Chain {
    pub fn add_global(&self, set: &Set, request: &ringroad_http::Request) {
        set.concerned(request).for_each(|position| self.add_plugin(set, position, Some(Hook::Remap)));
    }

    pub fn add_rule(&self, set: &Set, chain: usize) {
        set.chains[chain].iter().for_each(|&position| self.add_plugin(set, position, None));
    }

    fn add_plugin(&self, set: &Set, position: usize, except: Option<Hook>) {
        let instance = &set.instances[position];
        let hooks = except.map_or(instance.hooks, |hook| instance.hooks.without(hook));
        self.add(Link { hooks, author: instance.name, code: Code::Plugin(position) });
    }

    pub(crate) fn add_closure(&self, hook: Hook, closure: Rc<Closure>) -> Result<()> {
        if self.links.borrow().len() >= MOST_LINKS {
            return Err(format!("a transaction may have {MOST_LINKS} hooks").into());
        }
        self.add(Link { hooks: hook.into(), author: self.author(), code: Code::Closure(closure) });
        Ok(())
    }

    fn add(&self, link: Link) {
        self.wanted.set(self.wanted.get() | link.hooks);
        self.links.borrow_mut().push(link);
    }

    /// For a request that is never served, and only names an object for the operator. A plugin that guards the rule
    /// must not keep the later ones from making the key.
    pub fn ignore_refusals(&self, ignores: bool) {
        self.ignores_refusals.set(ignores);
    }

    pub(crate) fn author(&self) -> Author {
        self.running.get().map_or("a plugin", |(author, _)| author)
    }

    pub(crate) fn hook(&self) -> Option<Hook> {
        self.running.get().map(|(_, hook)| hook)
    }

    pub(crate) fn clear(&self) {
        self.wanted.take();
        drop(self.links.take());
    }

    #[inline]
    pub fn wants(&self, hook: Hook) -> bool {
        self.wanted.get().contains(hook)
    }

    /// Calls everyone who wants `hook`. A refusal or a failure leaves a status in the transaction's own reply.
    pub async fn run(&self, hook: Hook, transaction: &Transaction) {
        let (state, mut position) = (transaction.state(), 0);
        while let Some(Link { author, code, .. }) = self.next(hook, &mut position) {
            self.running.set(Some((author, hook)));
            if transaction.is_debugged() {
                tracing::info!("transaction {}: {author} is called at {hook:?}", transaction.id());
            }
            let call = async {
                match code {
                    Code::Plugin(at) => state.host.plugins().instances[at].plugin.handle(hook, transaction).await,
                    Code::Closure(closure) => closure(transaction.clone()).await,
                }
            };
            let flow = contain_async(call).await;
            if self.ignores_refusals.get() {
                let own_reply = std::mem::take(&mut state.choices.borrow_mut().own_reply);
                if own_reply.status.is_some() || matches!(flow, Ok(Flow::Refuse)) {
                    continue;
                }
            }
            match flow {
                Ok(Flow::Continue) => continue,
                Ok(Flow::Last) => {}
                Ok(Flow::Refuse) => _ = state.choices.borrow_mut().own_reply.status.get_or_insert(500),
                Err(error) => {
                    error.log(author);
                    state.choices.borrow_mut().own_reply = Default::default();
                    transaction.set_status(500);
                }
            }
            if hook != Hook::Close {
                break;
            }
        }
    }

    fn next(&self, hook: Hook, position: &mut usize) -> Option<Link> {
        let links = self.links.borrow();
        *position += 1 + links.get(*position..)?.iter().position(|link| link.hooks.contains(hook))?;
        Some(links[*position - 1].clone())
    }
}
