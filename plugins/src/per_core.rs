//! State that each core has for itself, and so needs no lock.

use std::any::Any;
use std::cell::RefCell;
use std::marker::PhantomData;
use std::rc::Rc;
use std::sync::{Arc, Weak};

use hashbrown::HashMap;

use crate::Result;

/// A value on each core, made when the core first asks for it. The value need not be `Send`. Each core drops its own
/// within a second or so after this is dropped, as when a reload has replaced the plugin that holds it.
pub struct PerCore<T>(Arc<()>, PhantomData<fn() -> T>);

/// By the address of the key, which the weak reference keeps from being used again.
type Values = HashMap<usize, (Weak<()>, Rc<dyn Any>)>;

thread_local!(static VALUES: RefCell<Values> = RefCell::default());

impl<T: 'static> PerCore<T> {
    /// No core has a value yet.
    pub fn new() -> Self {
        Self(Arc::new(()), PhantomData)
    }

    /// This core's value, which `make` gives the first time.
    pub fn get_or(&self, make: impl FnOnce() -> T) -> Rc<T> {
        self.get().unwrap_or_else(|| self.set(make()))
    }

    /// After a failure, the next call tries again.
    pub fn get_or_try(&self, make: impl FnOnce() -> Result<T>) -> Result<Rc<T>> {
        self.get().map_or_else(|| Ok(self.set(make()?)), Ok)
    }

    /// This core's value, if it has one.
    #[inline]
    pub fn get(&self) -> Option<Rc<T>> {
        VALUES.with_borrow(|values| values.get(&self.key())?.1.clone().downcast().ok())
    }

    /// Replaces this core's value.
    pub fn set(&self, value: T) -> Rc<T> {
        let value = Rc::new(value);
        drop(VALUES.with_borrow_mut(|values| values.insert(self.key(), (Arc::downgrade(&self.0), value.clone()))));
        value
    }

    fn key(&self) -> usize {
        Arc::as_ptr(&self.0).addr()
    }
}

impl<T: 'static> Default for PerCore<T> {
    fn default() -> Self {
        Self::new()
    }
}

/// Drops this core's values whose keys are gone.
pub fn sweep() {
    let is_dead = |_: &usize, (key, _): &mut (Weak<()>, _)| key.strong_count() == 0;
    drop(VALUES.with_borrow_mut(|values| values.extract_if(is_dead).collect::<Vec<_>>()));
}

/// Drops all of this core's values, while its executor still runs.
pub fn clear() {
    drop(VALUES.take());
}
