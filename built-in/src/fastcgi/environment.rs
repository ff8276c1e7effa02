//! What a script is told of a request (RFC 3875 section 4.1).

use std::collections::BTreeMap;

use percent_encoding::percent_decode;

use super::settings::Settings;
use ringroad_plugins::{Request, Transaction, Version};

/// A decoded path, divided after its first segment that ends in `.php`.
pub struct Script {
    path: Vec<u8>,
    name_len: usize,
}

impl Script {
    pub fn in_path(path: &[u8]) -> Option<Self> {
        let path: Vec<u8> = percent_decode(path).collect();
        let mut ends = memchr::memmem::find_iter(&path, b".php").map(|start| start + 4);
        let name_len = ends.find(|&end| path.get(end).is_none_or(|&next| next == b'/'))?;
        Some(Self { path, name_len })
    }

    /// Whether it stays under the root, and under the remap rule's own path, however the server reads it.
    pub fn is_safe(&self) -> bool {
        !self.path.iter().any(|&byte| byte.is_ascii_control() || byte == b'\\')
            && !self.path[..self.name_len].contains(&b'?')
            && !self.path.split(|&byte| byte == b'/').any(|segment| segment == b"..")
    }
}

pub fn variables(
    settings: &Settings,
    transaction: &Transaction,
    (request, body_len): (&Request, u64),
    script: &Script,
) -> Vec<(Vec<u8>, Vec<u8>)> {
    let (connection, url, root) = (transaction.connection(), &request.url, settings.root.as_bytes());
    let ((name, rest), mut all) = (script.path.split_at(script.name_len), BTreeMap::<Vec<u8>, Vec<u8>>::new());
    let (client, local) = connection.proxied.unwrap_or((connection.client, connection.local));
    let mut set = |name: &str, value: &[u8]| all.insert(name.into(), value.into());
    set("GATEWAY_INTERFACE", b"CGI/1.1");
    set("SERVER_SOFTWARE", concat!("ringroad/", env!("CARGO_PKG_VERSION")).as_bytes());
    set("SERVER_PROTOCOL", if request.version == Version::Http10 { b"HTTP/1.0" } else { b"HTTP/1.1" });
    set("SERVER_NAME", settings.hostname.as_deref().unwrap_or(url.host()).as_bytes());
    for (end, address) in [("SERVER", local), ("REMOTE", client)] {
        set(&format!("{end}_ADDR"), address.ip().to_string().as_bytes());
        set(&format!("{end}_PORT"), address.port().to_string().as_bytes());
    }
    set("REQUEST_METHOD", request.method().as_bytes());
    set("REQUEST_SCHEME", if connection.tls.is_some() { b"https" } else { b"http" });
    set("REQUEST_URI", url.path_and_query());
    set("QUERY_STRING", url.query().unwrap_or_default());
    set("DOCUMENT_ROOT", root);
    set("SCRIPT_NAME", name);
    set("SCRIPT_FILENAME", &[root, name].concat());
    // php-cgi runs nothing without it.
    set("REDIRECT_STATUS", b"200");
    connection.tls.is_some().then(|| set("HTTPS", b"on"));
    (!rest.is_empty()).then(|| set("PATH_INFO", rest));
    (body_len > 0).then(|| set("CONTENT_LENGTH", body_len.to_string().as_bytes()));
    for (name, value) in request.fields.iter().filter_map(|(name, value)| Some((variable_for(name)?, value))) {
        let separator: &[u8] = if name == b"HTTP_COOKIE" { b"; " } else { b", " };
        all.entry(name)
            .and_modify(|joined| joined.extend(separator.iter().chain(value)))
            .or_insert_with(|| value.into());
    }
    all.into_iter().collect()
}

fn variable_for(field: &[u8]) -> Option<Vec<u8>> {
    // `X_Real_Ip` would pass for `X-Real-Ip`.
    let is_plain = field.iter().all(|&byte| byte.is_ascii_alphanumeric() || byte == b'-');
    let name: Vec<_> = field.iter().map(|&byte| if byte == b'-' { b'_' } else { byte.to_ascii_uppercase() }).collect();
    match &name[..] {
        _ if !is_plain => None,
        // Programs take `HTTP_PROXY` for the proxy that they should use.
        b"PROXY" | b"CONTENT_LENGTH" | b"TRANSFER_ENCODING" => None,
        b"CONTENT_TYPE" => Some(name),
        _ => Some([b"HTTP_", &name[..]].concat()),
    }
}
