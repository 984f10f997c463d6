//! Host and user names in a binary that has glibc linked in.
//!
//! glibc would load the modules that `nsswitch.conf` names. Those bring the system's own glibc into the process, and two
//! of them crash it. Since 2.34 the lookups in files and in DNS are built in, so the binary keeps to those.

use std::ffi::{c_char, c_int};

#[expect(unsafe_code, reason = "no crate wraps this call of <nss.h>")]
pub(crate) fn load_no_modules() {
    unsafe extern "C" {
        fn __nss_configure_lookup(database: *const c_char, services: *const c_char) -> c_int;
    }
    for (database, services) in [(c"hosts", c"files dns"), (c"passwd", c"files")] {
        // SAFETY: both are C strings that live for ever, and no other thread has started.
        unsafe { __nss_configure_lookup(database.as_ptr(), services.as_ptr()) };
    }
}
