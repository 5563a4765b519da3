// Functions that pause and resume, each on a stack of its own. `swapcontext` would make a system call at every switch,
// and ASan does not follow it. A plain switch of stacks needs no help from ASan, since every frame is left in order.
#pragma once

namespace fibres {

constexpr unsigned MOST = 128;
constexpr unsigned STACK_WORDS = 32768 + 8;  // no power of two, so that the stacks' tops do not share a cache set

// Keep the registers that a call must keep, leave this stack in `from`, and go on where `to` was left.
extern "C" void switch_stacks(void** from, void* to);

#if defined(__x86_64__)
constexpr int SAVED_WORDS = 8;
constexpr int RETURN_WORD = 6;
asm(R"(
    .pushsection .text
switch_stacks:
    push %rbp; push %rbx; push %r12; push %r13; push %r14; push %r15
    mov %rsp, (%rdi)
    mov %rsi, %rsp
    pop %r15; pop %r14; pop %r13; pop %r12; pop %rbx; pop %rbp
    pop %rax
    jmp *%rax
    .popsection
)");
#elif defined(__aarch64__)
constexpr int SAVED_WORDS = 20;
constexpr int RETURN_WORD = 1;
asm(R"(
    .pushsection .text
    .balign 4
switch_stacks:
    stp x29, x30, [sp, #-160]!
    stp x19, x20, [sp, #16]; stp x21, x22, [sp, #32]; stp x23, x24, [sp, #48]; stp x25, x26, [sp, #64]
    stp x27, x28, [sp, #80]; stp d8, d9, [sp, #96]; stp d10, d11, [sp, #112]; stp d12, d13, [sp, #128]
    stp d14, d15, [sp, #144]
    mov x2, sp
    str x2, [x0]
    mov sp, x1
    ldp x19, x20, [sp, #16]; ldp x21, x22, [sp, #32]; ldp x23, x24, [sp, #48]; ldp x25, x26, [sp, #64]
    ldp x27, x28, [sp, #80]; ldp d8, d9, [sp, #96]; ldp d10, d11, [sp, #112]; ldp d12, d13, [sp, #128]
    ldp d14, d15, [sp, #144]
    ldp x29, x30, [sp], #160
    ret
    .popsection
)");
#else
#error "the emulator runs on x86-64 and aarch64"
#endif

struct Fibre {
    alignas(16) void* stack[STACK_WORDS];
    void* top;
    void (*run)(void*);
    void* function;
    bool has_ended;
};

static Fibre all[MOST];
static Fibre* current;
static void* scheduler;

inline void pause() { switch_stacks(&current->top, scheduler); }

// It never returns, so it must leave no mark of ASan's on its stack.
__attribute__((no_sanitize("address"))) inline void enter() {
    current->run(current->function);
    current->has_ended = true;
    switch_stacks(&current->top, scheduler);
}

template <class Function> void start(unsigned number, Function& function) {
    Fibre& fibre = all[number];
    void** saved = fibre.stack + STACK_WORDS - SAVED_WORDS;
    saved[RETURN_WORD] = reinterpret_cast<void*>(enter);
    fibre.top = static_cast<void*>(saved);
    fibre.run = [](void* given) { (*static_cast<Function*>(given))(); };
    fibre.function = &function;
    fibre.has_ended = false;
}

// Tell whether it has ended.
inline bool resume(unsigned number) {
    current = all + number;
    switch_stacks(&scheduler, current->top);
    return current->has_ended;
}

}  // namespace fibres
