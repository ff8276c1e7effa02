//! The functions that are not implemented. They exist, so that a plugin which never calls them loads.

use crate::boundary::{Code, Opaque};
use crate::running;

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

fn note(name: &str) {
    tracing::warn!(throttled = true, "{} has called {name}, which is not implemented", running::library().name);
}

macro_rules! missing {
    ($($kind:ty = $value:expr; $($name:ident)*;)*) => {
        pub const NAMES: &[&str] = &[$($(stringify!($name),)*)*];

        $($(
            #[unsafe(no_mangle)]
            extern "C" fn $name() -> $kind {
                note(stringify!($name));
                $value
            }
        )*)*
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
    TSCacheHttpInfoCreate TSCacheHttpInfoDestroy TSCacheHttpInfoKeySet
    TSCacheHttpInfoReqSentTimeGet TSCacheHttpInfoReqSet TSCacheHttpInfoRespReceivedTimeGet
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
    TSVConnCreate TSVConnProvidedSslCert TSVConnSslConnectionGet TSVConnSslVerifyCTXGet;

    // These are hints, and plugins assert that they succeed.
    Code = Code::Success;
    TSCacheKeyDataTypeSet TSCacheKeyHostNameSet TSCacheKeyPinnedSet;
}
