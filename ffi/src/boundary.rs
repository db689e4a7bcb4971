//! What crosses between C and Rust: text, descriptors and errors, but never a panic.

use std::cell::RefCell;
use std::ffi::{CStr, CString, c_char, c_int};
use std::io;
use std::os::fd::{FromRawFd, OwnedFd};
use std::panic::{AssertUnwindSafe, catch_unwind};

pub type Outcome<T> = Result<T, Box<dyn std::error::Error>>;

thread_local! {
    static LAST_ERROR: RefCell<CString> = RefCell::default();
}

/// Runs the body of an exported function. If it fails or panics, notes why and gives `failed`.
pub fn guard<T>(failed: T, body: impl FnOnce() -> Outcome<T>) -> T {
    let cause = match catch_unwind(AssertUnwindSafe(|| body().map_err(|it| it.to_string()))) {
        Ok(Ok(value)) => return value,
        Ok(Err(cause)) => cause,
        Err(panic) => {
            let formatted = panic.downcast_ref::<String>().map(String::as_str);
            let words = formatted.or(panic.downcast_ref::<&str>().copied()).unwrap_or("a panic");
            format!("Tresse has a bug; please report this: {words}")
        }
    };
    // A thread that is ending may have dropped its variables already.
    LAST_ERROR.try_with(|last| last.replace(c_text(&cause))).ok();
    failed
}

/// The same for a function that returns 0 or -1.
pub fn guard_code(body: impl FnOnce() -> Outcome<()>) -> c_int {
    guard(-1, || body().map(|()| 0))
}

pub fn last_error() -> *const c_char {
    LAST_ERROR.try_with(|last| last.borrow().as_ptr()).unwrap_or(c"".as_ptr())
}

pub fn c_text(text: &str) -> CString {
    CString::new(text.replace('\0', "\u{fffd}")).unwrap_or_default()
}

/// The argument called `name`.
///
/// # Safety
/// `pointer` is null, or leads to bytes that end in a zero and last for `'a`.
pub unsafe fn text<'a>(name: &str, pointer: *const c_char) -> Outcome<&'a str> {
    if pointer.is_null() {
        return Err(format!("`{name}` is NULL").into());
    }
    // SAFETY: the caller vouches for a pointer that is not null.
    unsafe { CStr::from_ptr(pointer) }.to_str().map_err(|_| format!("`{name}` is not UTF-8").into())
}

/// The same for one where null means empty.
///
/// # Safety
/// As for [`text`].
pub unsafe fn optional_text<'a>(name: &str, pointer: *const c_char) -> Outcome<&'a str> {
    // SAFETY: the contract is the same.
    if pointer.is_null() { Ok("") } else { unsafe { text(name, pointer) } }
}

/// A copy of the caller's descriptor. Taking it over instead would make a wrong number, or one
/// given twice, close something else.
pub fn copy_descriptor(name: &str, descriptor: c_int) -> Outcome<OwnedFd> {
    // SAFETY: the call takes no pointer, and refuses a number that is not open.
    match unsafe { libc::fcntl(descriptor, libc::F_DUPFD_CLOEXEC, 0) } {
        -1 => {
            let error = io::Error::last_os_error();
            Err(format!("cannot use descriptor {descriptor} as {name}: {error}").into())
        }
        // SAFETY: it has just been opened, and nothing else knows of it.
        copy => Ok(unsafe { OwnedFd::from_raw_fd(copy) }),
    }
}
