//! A configuration's plugins as one core calls them.

use std::cell::OnceCell;
use std::rc::Rc;
use std::sync::Arc;

use ringroad_config::Records;
use ringroad_txn::{Connection, Flow, Handler, Hook, Hooks, Request, Txn, contain_async};

use crate::core::Core;
use crate::set::Set;

/// One core's handle on a [`Set`], from which it gives each transaction its plugins.
pub struct CorePlugins {
    /// For each instance, once a request has needed it.
    handlers: Vec<OnceCell<Handler>>,
    /// For each rule's chain: how many of its first plugins only override records, and the records that they give.
    folded: Vec<OnceCell<(usize, Rc<Records>)>>,
    global_hooks: Hooks,
    set: Arc<Set>,
}

impl CorePlugins {
    /// A handle that has made nothing for any plugin yet.
    pub fn new(set: Arc<Set>) -> Self {
        let (handlers, folded) = (vec![OnceCell::new(); set.instances.len()], vec![OnceCell::new(); set.chains.len()]);
        let global_hooks = set.global.iter().fold(Hooks::NONE, |all, &position| all | set.instances[position].hooks);
        Self { handlers, folded, global_hooks, set }
    }

    /// Whether any global plugin wants a hook.
    #[inline]
    pub fn has_global(&self) -> bool {
        self.global_hooks != Hooks::NONE
    }

    /// Whether any global plugin wants a hook of a client's connection.
    #[inline]
    pub fn wants_connections(&self) -> bool {
        self.global_hooks.contains(Hook::ConnectionStart) || self.global_hooks.contains(Hook::ConnectionClose)
    }

    /// Whether any global plugin would act on this request.
    pub fn any_global_concerned(&self, request: &Request) -> bool {
        self.set.global.iter().any(|&position| self.set.instances[position].concerns(request))
    }

    /// Gives the transaction the global plugins that its request concerns.
    pub fn attach_global(&self, txn: &Txn) {
        let request = txn.request.borrow();
        let concerned = self.set.global.iter().filter(|&&position| self.set.instances[position].concerns(&request));
        concerned.for_each(|&position| self.attach(txn, position, Hook::Remap.into()));
    }

    /// Gives the transaction the records of its rule, and the rule's plugins if `request` concerns any of them.
    #[inline]
    pub fn attach_rule(&self, txn: &Txn, request: &Request, chain: usize) {
        let (mut plugins, mut records) = (&self.set.chains[chain][..], txn.records.borrow_mut());
        // What a global plugin has overridden must be kept, so then the rule's overrides are applied one by one.
        if Rc::ptr_eq(&records, &txn.settings.records) {
            let (count, folded) = self.folded[chain].get_or_init(|| self.fold(plugins, &records));
            (plugins, *records) = (&plugins[*count..], folded.clone());
        }
        if plugins.iter().any(|&position| self.set.instances[position].concerns(request)) {
            plugins.iter().for_each(|&position| self.attach(txn, position, Hooks::NONE));
        }
    }

    /// Calls the global plugins that want this hook of a connection. False if one refuses it, or fails.
    pub async fn run_for_connection(&self, hook: Hook, connection: &Connection, core: &Core) -> bool {
        for instance in self.set.global.iter().map(|&at| &self.set.instances[at]).filter(|it| it.hooks.contains(hook)) {
            let flow = contain_async(instance.plugin.handle_connection(hook, connection, core)).await;
            match flow.inspect_err(|error| error.log(instance.name)) {
                Ok(Flow::Continue) => {}
                _ if hook == Hook::ConnectionClose => {}
                flow => return matches!(flow, Ok(Flow::Last)),
            }
        }
        true
    }

    #[inline]
    fn attach(&self, txn: &Txn, position: usize, except: Hooks) {
        let instance = &self.set.instances[position];
        let hooks = instance.hooks.without(except | Hook::ConnectionStart | Hook::ConnectionClose);
        if hooks != Hooks::NONE {
            let handler = self.handlers[position].get_or_init(|| instance.plugin.clone().handler());
            txn.plugins.chain.add(hooks, instance.name, handler.clone());
        }
    }

    #[cold]
    fn fold(&self, plugins: &[usize], base: &Rc<Records>) -> (usize, Rc<Records>) {
        let (mut count, mut records) = (0, base.clone());
        for overrides in plugins.iter().map_while(|&position| self.set.instances[position].plugin.overrides()) {
            let Ok(changed) = overrides.applied_to(&records) else { break };
            (count, records) = (count + 1, changed);
        }
        (count, records)
    }
}
