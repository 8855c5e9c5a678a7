//! Makes a system call without using `errno`.
//!
//! A new child shares `errno` with the thread that started it. Once both run at the same time,
//! neither could trust that variable.

use std::arch::asm;

use nix::errno::Errno;

/// # Safety
///
/// The arguments must be valid for the call, as for `libc::syscall`.
pub(super) unsafe fn raw_syscall(number: libc::c_long, args: [usize; 4]) -> nix::Result<()> {
    let result: isize;
    #[cfg(target_arch = "x86_64")]
    // SAFETY: this is the kernel's calling convention, and the caller vouches for the arguments.
    unsafe {
        asm!(
            "syscall",
            inlateout("rax") number as isize => result,
            in("rdi") args[0],
            in("rsi") args[1],
            in("rdx") args[2],
            in("r10") args[3],
            lateout("rcx") _,
            lateout("r11") _,
            options(nostack),
        );
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: this is the kernel's calling convention, and the caller vouches for the arguments.
    unsafe {
        asm!(
            "svc 0",
            in("x8") number,
            inlateout("x0") args[0] as isize => result,
            in("x1") args[1],
            in("x2") args[2],
            in("x3") args[3],
            options(nostack),
        );
    }
    if result < 0 { Err(Errno::from_raw(-result as i32)) } else { Ok(()) }
}
