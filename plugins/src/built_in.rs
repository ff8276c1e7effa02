//! The plugins that are built in. They use only the public interface.

use crate::Registry;

pub(crate) fn registry() -> Registry {
    Registry::default()
}
