//! `fuzz TARGET CORPUS [OPTION...]` puts a target's samples into a folder, and hands over to libFuzzer.

#![allow(unsafe_code, reason = "libFuzzer has a C interface")]

use gemel_fuzz::{MAX_INPUT_BYTES, TARGETS, Target};
use std::ffi::{CString, c_char, c_int};
use std::{env, fs, path::Path, process::ExitCode, sync::OnceLock};

static TARGET: OnceLock<&Target> = OnceLock::new();

unsafe extern "C" {
    fn LLVMFuzzerRunDriver(
        count: *mut c_int,
        words: *mut *mut *mut c_char,
        check: extern "C" fn(*const u8, usize) -> c_int,
    ) -> c_int;
}

extern "C" fn check(data: *const u8, length: usize) -> c_int {
    // SAFETY: libFuzzer lends an allocation of `length` bytes for this call, even when that is 0.
    let input = unsafe { std::slice::from_raw_parts(data, length) };
    (TARGET.wait().check)(input);
    0
}

fn main() -> ExitCode {
    let mut words: Vec<_> = env::args().collect();
    let target = TARGETS.iter().find(|target| words.len() > 2 && words[1] == target.name);
    let Some(target) = target else {
        eprintln!("name one of these targets: {}", TARGETS.map(|target| target.name).join(", "));
        return ExitCode::from(2);
    };
    TARGET.get_or_init(|| target);
    let corpus = Path::new(&words[2]);
    if !corpus.is_file() {
        fs::create_dir_all(corpus).unwrap();
        for (sample, number) in (target.samples)().iter().zip(0..) {
            fs::write(corpus.join(format!("sample-{number}")), sample).unwrap();
        }
    }
    // A panic on a server's thread is a finding too.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort()
    }));
    words[1] = format!("-max_len={MAX_INPUT_BYTES}");
    let mut words: Vec<_> = words.into_iter().map(|word| CString::new(word).unwrap().into_raw()).collect();
    let mut count = words.len() as c_int;
    words.push(std::ptr::null_mut());
    // SAFETY: `words` holds `count` strings and a null, as the arguments of a C program do, and outlives the call.
    ExitCode::from(unsafe { LLVMFuzzerRunDriver(&mut count, &mut words.as_mut_ptr(), check) } as u8)
}
