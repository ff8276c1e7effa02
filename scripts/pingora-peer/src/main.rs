//! Pingora as a one-thread memory cache, for the yardstick: `pingora-peer PORT TLS_PORT ORIGIN_PORT FOLDER`.

use std::sync::LazyLock;

use async_trait::async_trait;
use pingora::cache::cache_control::CacheControl;
use pingora::cache::{filters, CacheKey, CacheMetaDefaults, MemCache, RespCacheable};
use pingora::http::ResponseHeader;
use pingora::listeners::tls::TlsSettings;
use pingora::prelude::*;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;
static STORE: LazyLock<MemCache> = LazyLock::new(MemCache::new);
const DEFAULTS: CacheMetaDefaults = CacheMetaDefaults::new(|_| None, 0, 0);

struct Cache {
    origin: std::net::SocketAddr,
}

#[async_trait]
impl ProxyHttp for Cache {
    type CTX = ();

    fn new_ctx(&self) {}

    async fn upstream_peer(&self, _: &mut Session, _: &mut ()) -> Result<Box<HttpPeer>> {
        Ok(Box::new(HttpPeer::new(self.origin, false, String::new())))
    }

    fn request_cache_filter(&self, session: &mut Session, _: &mut ()) -> Result<()> {
        session.cache.enable(&*STORE, None, None, None, None);
        Ok(())
    }

    fn cache_key_callback(&self, session: &Session, _: &mut ()) -> Result<CacheKey> {
        Ok(CacheKey::new(session.req_header().raw_path(), ""))
    }

    fn response_cache_filter(&self, _: &Session, head: &ResponseHeader, _: &mut ()) -> Result<RespCacheable> {
        Ok(filters::resp_cacheable(CacheControl::from_resp_headers(head).as_ref(), head.clone(), false, &DEFAULTS))
    }
}

fn main() -> Result<()> {
    let [_, port, tls_port, origin, folder]: [String; 5] =
        std::env::args().collect::<Vec<_>>().try_into().expect("four arguments");
    let mut server = Server::new(None)?;
    server.bootstrap();
    let origin = format!("127.0.0.1:{origin}").parse().expect("a port");
    let mut proxy = http_proxy_service(&server.configuration, Cache { origin });
    let mut tls = TlsSettings::intermediate(&format!("{folder}/cert.pem"), &format!("{folder}/key.pem"))?;
    tls.set_ciphersuites("TLS_AES_128_GCM_SHA256").expect("a known suite");
    tls.enable_h2();
    proxy.add_tls_with_settings(&format!("127.0.0.1:{tls_port}"), None, tls);
    proxy.add_tcp(&format!("127.0.0.1:{port}"));
    server.add_service(proxy);
    server.run_forever()
}
