//! Why a handshake failed, as far as metrics tell causes apart.

use std::io;

use rustls::{AlertDescription as Alert, Error, PeerIncompatible};

/// The kind of a failed handshake.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    /// The other side's certificate did not pass our check.
    NotVerified,
    /// The other side says that our certificate has expired.
    Expired,
    /// It says that our certificate is revoked.
    Revoked,
    /// It cannot use our certificate, and gives no reason.
    UnknownCertificate,
    /// It says that our certificate is damaged, or not the right one.
    Rejected,
    /// It does not trust our certificate's authority.
    UnknownAuthority,
    /// Either side could not decrypt a record, or check a signature.
    Undecryptable,
    /// The two have no version of TLS in common.
    WrongVersion,
    /// Any other cause.
    Other,
}

impl Failure {
    /// The kind of an error that a handshake has ended with.
    pub fn of(error: &io::Error) -> Self {
        use PeerIncompatible::{ServerDoesNotSupportTls12Or13, Tls12NotOffered, Tls12NotOfferedOrEnabled};
        match error.get_ref().and_then(|cause| cause.downcast_ref()) {
            _ if super::is_bad_certificate(error) => Self::NotVerified,
            Some(Error::AlertReceived(Alert::CertificateExpired)) => Self::Expired,
            Some(Error::AlertReceived(Alert::CertificateRevoked)) => Self::Revoked,
            Some(Error::AlertReceived(Alert::CertificateUnknown)) => Self::UnknownCertificate,
            Some(Error::AlertReceived(Alert::BadCertificate)) => Self::Rejected,
            Some(Error::AlertReceived(Alert::UnknownCA)) => Self::UnknownAuthority,
            Some(Error::DecryptError | Error::AlertReceived(Alert::DecryptError | Alert::BadRecordMac)) => {
                Self::Undecryptable
            }
            Some(
                Error::AlertReceived(Alert::ProtocolVersion)
                | Error::PeerIncompatible(ServerDoesNotSupportTls12Or13 | Tls12NotOffered | Tls12NotOfferedOrEnabled),
            ) => Self::WrongVersion,
            _ => Self::Other,
        }
    }
}
