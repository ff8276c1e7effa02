//! `cachekey.so`: cache keys that are put together from parts of the request.

pub mod capture;
mod settings;

use std::cell::Cell;
use std::collections::BTreeSet;

use self::capture::Capture;
use self::settings::Settings;
use super::syntax::{any_matches, cookies, name_in, path_and_parameters};
use ringroad_plugins::{Fields, Flow, Hook, Hooks, Plugin, Result, Scope, Setup, Transaction, Url};

pub struct CacheKey {
    settings: Settings,
    hook: Hook,
}

/// What has been set for a transaction. The first plugin to set each has its way, so a rule's goes before a global one.
#[derive(Default)]
struct Named {
    key: Cell<bool>,
    parent_url: Cell<bool>,
}

struct Key<'a> {
    text: Vec<u8>,
    settings: &'a Settings,
}

impl CacheKey {
    pub fn new(setup: &mut Setup<'_>) -> Result<Self> {
        let hook = if setup.scope() == Scope::Rule { Hook::Remap } else { Hook::PostRemap };
        Ok(Self { settings: Settings::read(setup)?, hook })
    }
}

impl Plugin for CacheKey {
    fn hooks(&self) -> Hooks {
        self.hook.into()
    }

    async fn handle(&self, _: Hook, transaction: &Transaction) -> Result<Flow> {
        let (settings, request, named) =
            (&self.settings, transaction.request(), transaction.context_or(Named::default));
        let mut url = if settings.is_pristine { transaction.pristine_url() } else { request.url.clone() };
        let mut key = Key { text: Vec::with_capacity(128), settings };
        key.add_prefix(&url)?;
        key.add_user_agent(&request.fields)?;
        key.add_fields(&request.fields)?;
        key.add_path(&url)?;
        key.add_query(&url)?;
        if settings.names_object && !named.key.replace(true) {
            // Otherwise the key names the origin, which may serve many sites.
            let is_site_settled = settings.is_pristine || settings.drops_prefix || settings.static_prefix.is_some();
            match is_site_settled {
                true => transaction.set_cache_key(&key.text)?,
                false => transaction.set_cache_key_within_site(&key.text)?,
            }
        }
        if settings.chooses_parent && !named.parent_url.replace(true) {
            url.set_path_and_query(&key.text);
            transaction.set_parent_selection_url(Url::parse(&key.text).unwrap_or(url));
        }
        Ok(Flow::Continue)
    }
}

impl Key<'_> {
    fn add(&mut self, element: impl AsRef<[u8]>) {
        self.text.extend_from_slice(self.settings.separator.as_bytes());
        let is_escaped = |byte: u8| matches!(byte, 0..=b' ' | b'"' | b'#' | b'%' | b',' | b'<' | b'>' | b'['..=b'^' | b'`' | b'{'..=0x7f);
        if !element.as_ref().iter().fold(false, |any, &byte| any | is_escaped(byte)) {
            return self.text.extend_from_slice(element.as_ref());
        }
        for &byte in element.as_ref() {
            match is_escaped(byte) {
                true => self.text.extend(percent_encoding::percent_encode_byte(byte).bytes()),
                false => self.text.push(byte),
            }
        }
    }

    fn add_prefix(&mut self, url: &Url) -> Result<()> {
        let settings = self.settings;
        let site = || match settings.is_canonical {
            true => format!("{}://{}:{}", url.scheme().as_str(), url.host(), url.port()).into_bytes(),
            false => format!("{}:{}", url.host(), url.port()).into_bytes(),
        };
        match (&settings.static_prefix, &settings.prefix, &settings.prefix_of_url) {
            _ if settings.drops_prefix => {}
            (None, None, None) if settings.is_canonical => self.text.extend(site()),
            (None, None, None) => {
                [url.host(), itoa::Buffer::new().format(url.port())].iter().for_each(|it| self.add(it))
            }
            (fixed, of_site, of_url) => {
                fixed.iter().for_each(|fixed| self.add(fixed));
                for element in [apply(of_site, site)?, apply(of_url, || url.to_bytes())?].concat() {
                    if settings.is_canonical { self.text.extend(element) } else { self.add(element) }
                }
            }
        }
        Ok(())
    }

    fn add_user_agent(&mut self, fields: &Fields) -> Result<()> {
        let Settings { classes, user_agent, .. } = self.settings;
        if classes.is_empty() && user_agent.is_none() {
            return Ok(());
        }
        for (agent, class) in fields.members("User-Agent").flat_map(|agent| classes.iter().map(move |it| (agent, it))) {
            if any_matches(&class.patterns, agent)? == class.is_for_matches {
                self.add(&class.name);
                break;
            }
        }
        if let Some((capture, agent)) = user_agent.as_ref().zip(fields.lines("User-Agent").next()) {
            capture.apply(agent)?.into_iter().for_each(|element| self.add(element));
        }
        Ok(())
    }

    fn add_fields(&mut self, fields: &Fields) -> Result<()> {
        let settings = self.settings;
        if settings.fields.is_empty() && settings.of_fields.is_empty() && settings.cookies.is_empty() {
            return Ok(());
        }
        let whole =
            settings.fields.iter().flat_map(|name| fields.members(name).map(|it| [name.as_bytes(), b":", it].concat()));
        whole.collect::<BTreeSet<_>>().into_iter().for_each(|element| self.add(element));
        for (name, captures) in &settings.of_fields {
            for (member, capture) in fields.members(name).flat_map(|member| captures.iter().map(move |it| (member, it)))
            {
                capture.apply(member)?.into_iter().for_each(|element| self.add(element));
            }
        }
        let wanted = cookies(fields).filter(|(name, _)| settings.cookies.iter().any(|it| it.as_bytes() == *name));
        let pairs: BTreeSet<_> = wanted.map(|(_, pair)| pair).collect();
        if !pairs.is_empty() {
            self.add(Vec::from_iter(pairs).join(&b';'));
        }
        Ok(())
    }

    fn add_path(&mut self, url: &Url) -> Result<()> {
        let (settings, (path, parameters)) = (self.settings, path_and_parameters(url));
        match (&settings.path_of_url, &settings.path) {
            _ if settings.drops_path => {}
            (None, None) if path.is_empty() => {}
            (None, None) => self.add(path),
            (of_url, of_path) => {
                let elements = [apply(of_url, || url.to_bytes())?, apply(of_path, || path.into())?];
                elements.into_iter().flatten().for_each(|element| self.add(element));
            }
        }
        if !parameters.is_empty() {
            self.text.extend(b";".iter().chain(parameters));
        }
        Ok(())
    }

    fn add_query(&mut self, url: &Url) -> Result<()> {
        let Settings { included, excluded, sorts_query, drops_query, .. } = self.settings;
        let Some(query) = url.query().filter(|query| !query.is_empty() && !drops_query) else { return Ok(()) };
        let mut pairs = Vec::with_capacity(8);
        for pair in query.split(|&byte| byte == b'&') {
            if (included.is_empty() || included.has(name_in(pair))?) && !excluded.has(name_in(pair))? {
                pairs.push(pair);
            }
        }
        if *sorts_query {
            pairs.sort_unstable();
            pairs.dedup();
        }
        if !pairs.is_empty() {
            self.text.push(b'?');
            self.text.extend(pairs.join(&b'&'));
        }
        Ok(())
    }
}

fn apply(capture: &Option<Capture>, subject: impl FnOnce() -> Vec<u8>) -> Result<Vec<Vec<u8>>> {
    capture.as_ref().map_or(Ok(Vec::new()), |capture| capture.apply(&subject()))
}
