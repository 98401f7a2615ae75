//! A user's own code, inside types that were released as plain data.

use std::fmt;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;

/// By default there is none. It counts for nothing in a comparison, so that a model equals its saved copy.
pub(crate) struct Foreign<T: ?Sized>(pub Option<Arc<T>>);

impl<T: ?Sized> Default for Foreign<T> {
    fn default() -> Self {
        Self(None)
    }
}

impl<T: ?Sized> Clone for Foreign<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T: ?Sized> PartialEq for Foreign<T> {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl<T: ?Sized> fmt::Debug for Foreign<T> {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        self.0.as_ref().map(|_| "custom").fmt(out)
    }
}

impl<T: ?Sized> UnwindSafe for Foreign<T> {}
impl<T: ?Sized> RefUnwindSafe for Foreign<T> {}
