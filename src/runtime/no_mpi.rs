//! Stands in for `mpi` in a build without that feature.

use super::Peers;
use crate::error::{Error, Result};

pub(crate) enum Job {}

impl Job {
    pub fn join() -> Result<Self> {
        Err(Error::usage(
            "this bmtrain was built without MPI; install an MPI library and libclang (on Debian: libopenmpi-dev, \
             openmpi-bin and libclang-dev), and then bmtrain with cargo install --features mpi",
        ))
    }

    pub fn peers(&self) -> Peers {
        match *self {}
    }

    pub fn abort(&self, _status: i32) -> ! {
        match *self {}
    }
}
