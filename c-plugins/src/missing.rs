//! The functions that are not implemented. They exist, so that a plugin which never calls them loads.

use std::ffi::c_int;

use crate::boundary::{Code, Handle, Opaque};
use crate::continuation::Cont;
use crate::schedule::Action;
use crate::{event, running};

/// These give objects of OpenSSL.
pub const OPENSSL_HANDLES: [&str; 7] = [
    "TSSslClientContextFindByName",
    "TSSslContextFindByAddr",
    "TSSslContextFindByName",
    "TSSslSessionGetBuffer",
    "TSSslSessionInsert",
    "TSVConnSslConnectionGet",
    "TSVConnSslVerifyCTXGet",
];
/// The API's error for an object that is not in the cache.
const NO_DOCUMENT: c_int = -20400;

fn note(name: &str) {
    tracing::warn!(throttled = true, "{} has called {name}, which is not implemented", running::library().name);
}

macro_rules! missing {
    ($($kind:ty = $value:expr; $($name:ident)*;)* => $($failing:ident $event:ident)*) => {
        pub const NAMES: &[&str] = &[$($(stringify!($name),)*)* $(stringify!($failing),)*];

        $($(
            #[unsafe(no_mangle)]
            extern "C" fn $name() -> $kind {
                note(stringify!($name));
                $value
            }
        )*)*

        $(
            #[unsafe(no_mangle)]
            extern "C" fn $failing(cont: Handle<Cont>) -> Handle<Action> {
                note(stringify!($failing));
                Action::new(cont).spawn(None, async |core, action| {
                    action.deliver(&core, event::$event, Opaque(NO_DOCUMENT as usize)).await;
                })
            }
        )*
    };
}

missing! {
    Code = Code::Error;
    TSAIORead TSAIOThreadNumSet TSAIOWrite TSCacheBufferInfoGet TSCacheDataTypeReady TSCacheReady TSFetchPageRespGet
    TSHostStatusGet TSHostnameIsSelf TSHttpAltInfoCachedReqGet TSHttpAltInfoCachedRespGet TSHttpAltInfoClientReqGet
    TSHttpCacheReenable TSHttpTxnCacheLookupCountGet TSHttpTxnCachedRespModifiableGet TSHttpTxnCachedRespTimeGet
    TSHttpTxnClientStreamIdGet TSHttpTxnClientStreamPriorityGet TSHttpTxnCloseAfterResponse TSHttpTxnCntl
    TSHttpTxnHookRegisteredFor TSHttpTxnOutgoingTransparencySet TSHttpTxnPrivateSessionSet TSHttpTxnServerPush
    TSHttpTxnServerRespIgnore TSHttpTxnShutDown TSHttpTxnUpdateCachedObject TSMgmtConfigIntSet TSMgmtSourceGet
    TSNetAcceptNamedProtocol TSPluginDescriptorAccept TSSslClientCertUpdate TSSslClientContextsNamesGet
    TSSslServerCertUpdate TSSslSessionInsert TSSslSessionRemove TSSslTicketKeyUpdate TSUrlFtpTypeSet
    TSVConnProtocolDisable TSVConnProtocolEnable TSVConnTunnel;

    // These give null, zero or nothing.
    Opaque = Opaque::NULL;
    TSAIOBufGet TSAIONBytesGet TSAcceptorCount TSAcceptorGet TSAcceptorGetbyID TSAcceptorIDGet TSCacheHttpInfoCopy
    TSCacheHttpInfoCreate TSCacheHttpInfoDestroy TSCacheHttpInfoKeySet TSCacheHttpInfoReqGet
    TSCacheHttpInfoReqSentTimeGet TSCacheHttpInfoReqSet TSCacheHttpInfoRespGet TSCacheHttpInfoRespReceivedTimeGet
    TSCacheHttpInfoRespSet TSCacheHttpInfoSizeGet TSCacheHttpInfoSizeSet TSCacheHttpInfoVector TSConfigDataGet
    TSConfigGet TSConfigRelease TSConfigSet TSFetchFlagSet TSFetchPages TSHostStatusSet TSHttpAltInfoQualitySet
    TSHttpConnectTransparent TSHttpCurrentActiveClientConnectionsGet TSHttpCurrentCacheConnectionsGet
    TSHttpCurrentClientConnectionsGet TSHttpCurrentIdleClientConnectionsGet TSHttpCurrentServerConnectionsGet
    TSHttpServerStateNameLookup TSHttpSsnDebugGet TSHttpSsnDebugSet TSHttpSsnServerVConnGet
    TSHttpTxnBackgroundFillStarted TSHttpTxnCacheDiskPathGet TSHttpTxnClientIncomingPortSet
    TSHttpTxnClientKeepaliveSet TSHttpTxnClientReqIsServerStyle TSHttpTxnLookingUpTypeGet
    TSHttpTxnOverwriteExpireTime TSHttpTxnPushedRespBodyBytesGet TSHttpTxnPushedRespHdrBytesGet
    TSHttpTxnRedirectUrlGet TSHttpTxnResponseActionGet TSHttpTxnResponseActionSet TSHttpTxnServerRequestBodySet
    TSMatcherExtractIPRange TSMatcherLineCreate TSMatcherLineDestroy TSMatcherLineName TSMatcherLineValue
    TSMatcherParseSrcIPConfigLine TSMatcherReadIntoBuffer TSMatcherTokLine TSNetConnectTransparent
    TSNetInvokingContGet TSNetInvokingTxnGet TSNormalizedProtocolTag TSRegisterProtocolTag
    TSSslClientContextFindByName TSSslContextDestroy TSSslContextFindByAddr TSSslContextFindByName
    TSSslServerContextCreate TSSslSessionGet TSSslSessionGetBuffer TSUrlFtpTypeGet TSVConnCacheHttpInfoSet
    TSVConnCacheObjectSizeGet TSVConnCreate TSVConnProvidedSslCert TSVConnSslConnectionGet TSVConnSslVerifyCTXGet;

    // Plugins assert that they can make a key. Only the operations with it fail.
    Opaque = Opaque::of(&NO_DOCUMENT);
    TSCacheKeyCreate;
    Code = Code::Success;
    TSCacheKeyDataTypeSet TSCacheKeyDestroy TSCacheKeyDigestFromUrlSet TSCacheKeyDigestSet TSCacheKeyHostNameSet
    TSCacheKeyPinnedSet;

    // These send the event of a failure.
    =>
    TSCacheRead CACHE_OPEN_READ_FAILED TSCacheWrite CACHE_OPEN_WRITE_FAILED TSCacheRemove CACHE_REMOVE_FAILED
    TSCacheScan CACHE_SCAN_FAILED
}
