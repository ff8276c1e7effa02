//! Keeps a head in step with one of the proxy's live messages. What has not changed is left alone in either direction,
//! so a plugin's handles stay the same, and the proxy sees only real edits.

use std::ffi::c_int;

use ringroad_plugins::{self as proxy, Fields, Request, Response, Result, Scheme, Version};
use smallvec::SmallVec;

use super::head::{HTTP_1_0, REQUEST, RESPONSE};
use super::url::{Part, bare};
use super::{Head, Heap, Url};

impl Heap {
    pub fn head_of_request(&self, request: &Request) -> &'static Head {
        let head = self.head();
        head.load_request(request);
        if !request.names_whole_url {
            [Part::Scheme, Part::Host].into_iter().for_each(|part| head.url().set(part, b""));
        }
        head
    }

    pub fn head_of_response(&self, response: &Response) -> &'static Head {
        let head = self.head();
        head.load_response(response);
        head
    }

    pub fn url_of(&self, live: &proxy::Url) -> &'static Url {
        let url = self.url();
        url.load(live);
        url
    }
}

impl Url {
    pub fn load(&self, live: &proxy::Url) {
        self.set(Part::Scheme, live.scheme().as_str().as_bytes());
        self.set(Part::Host, bare(live.host().as_bytes()));
        self.port.set(if live.port() == live.scheme().default_port() { 0 } else { live.port() });
        self.set_target(live.path_and_query());
    }

    /// What it lacks of a scheme and a host stays as it is.
    pub fn store(&self, live: &mut proxy::Url) -> Result<()> {
        if !self.get(Part::Scheme).is_empty() {
            live.set_scheme(if self.is_secure() { Scheme::Https } else { Scheme::Http });
        }
        if !self.get(Part::Host).is_empty() {
            if self.get(Part::Host) != bare(live.host().as_bytes()) {
                live.set_host(self.get(Part::Host))?;
            }
            live.set_port(self.port.get());
        }
        let mut target = Vec::with_capacity(live.path_and_query().len());
        self.write_target(&mut target);
        // An empty query is none here, and the origin may tell the two apart.
        if live.path_and_query() != target && live.path_and_query().strip_suffix(b"?") != Some(&target) {
            live.set_path_and_query(target);
        }
        Ok(())
    }
}

impl Head {
    pub fn load_request(&self, request: &Request) {
        self.load(REQUEST, request.version, &request.fields);
        self.set_method(request.method().as_bytes());
        self.url().load(&request.url);
    }

    pub fn load_response(&self, response: &Response) {
        self.load(RESPONSE, response.version, &response.fields);
        self.status.set(response.status().into());
        self.set_reason(response.reason());
    }

    pub fn store_request(&self, request: &mut Request) -> Result<()> {
        if self.method.get() != request.method().as_bytes() {
            request.set_method(self.method.get())?;
        }
        self.url().store(&mut request.url)?;
        self.store_fields(&mut request.fields)
    }

    /// A new status gets its usual reason, unless the plugin has set one.
    pub fn store_response(&self, response: &mut Response) -> Result<()> {
        let has_own_reason = self.reason.get() != response.reason();
        if self.status.get() != c_int::from(response.status()) {
            response.set_status(self.status.get().try_into().unwrap_or(0));
        }
        if has_own_reason {
            response.set_reason(self.reason.get());
        }
        self.set_reason(response.reason());
        self.store_fields(&mut response.fields)
    }

    pub fn to_request(&self) -> Result<Request> {
        let mut request = Request::new(str::from_utf8(self.method.get())?, proxy::Url::parse(self.effective_url())?)?;
        request.version = if self.version.get() <= HTTP_1_0 { Version::Http10 } else { Version::Http11 };
        if self.find(b"Host").is_some() {
            request.fields.remove("Host");
        }
        self.fields().try_for_each(|field| request.fields.append(field.name.get(), field.value.get()))?;
        Ok(request)
    }

    pub fn to_response(&self) -> Result<Response> {
        let mut response = Response::new(self.status.get().try_into()?);
        self.fields().try_for_each(|field| response.fields.append(field.name.get(), field.value.get()))?;
        Ok(response)
    }

    fn load(&self, kind: c_int, version: Version, live: &Fields) {
        self.kind.set(kind);
        self.version.set(HTTP_1_0 + c_int::from(version != Version::Http10));
        let mut earlier: SmallVec<[_; 32]> = self.fields().collect();
        self.clear();
        for (line, (name, value)) in live.handles().zip(live.iter()) {
            let same = earlier.iter().position(|field| field.line.get() == Some(line) && field.name.get() == name);
            let field = same.map_or_else(|| self.heap.field(name, value), |position| earlier.remove(position));
            if same.is_some() && field.value.get() != value {
                field.value.set(self.heap.text(value));
            }
            field.line.set(Some(line));
            self.append(field);
        }
    }

    /// A field that has no name yet waits for one.
    fn store_fields(&self, live: &mut Fields) -> Result<()> {
        // Most plugins that change a request change only its URL.
        let own = self.fields().map(|field| (field.line.get(), (field.name.get(), field.value.get())));
        if own.eq(live.handles().map(Some).zip(live.iter())) {
            return Ok(());
        }
        let is_kept = |line| {
            let name = live.line(line).map(|(name, _)| name);
            self.fields().any(|field| field.line.get() == Some(line) && Some(field.name.get()) == name)
        };
        let removed: SmallVec<[_; 4]> = live.handles().filter(|&line| !is_kept(line)).collect();
        removed.into_iter().for_each(|line| live.remove_line(line));
        for field in self.fields().filter(|field| !field.name.get().is_empty()) {
            match field.line.get().and_then(|line| Some((line, live.line(line)?.1))) {
                Some((_, value)) if value == field.value.get() => {}
                Some((line, _)) => live.set_line(line, field.value.get())?,
                None => {
                    live.append(field.name.get(), field.value.get())?;
                    field.line.set(live.handles().last());
                }
            }
        }
        Ok(())
    }
}
