// What translated PTX is written in. Only code that includes this file is sanitized;
// the scheduler in runtime.cpp is not.

#include <cmath>
#include <cstdint>
#include <cstdlib>
#include <cstring>
#include <type_traits>

using Word = uint64_t;
constexpr Word GARBAGE = 0x7B7B7B7B7B7B7B7B;

extern Word thread_x, block_x, block_y, grid_x;
void sync_block();
void sync_warp();
Word shuffle_up(uint32_t value, uint32_t step);
Word match_any(uint32_t value);
void fill_with_garbage(char* memory, size_t size);
void record_access(int site, Word address, int size);
[[noreturn]] void fail(const char* reason);

#ifdef COUNTING
#define COUNT_ACCESS(address, size) record_access(__LINE__, address, size)
#else
#define COUNT_ACCESS(address, size)
#endif
#define INLINE static inline __attribute__((always_inline))

template <class T> INLINE T as(Word w) {
    if constexpr (std::is_same_v<T, double>) return __builtin_bit_cast(double, w);
    else if constexpr (std::is_same_v<T, float>) return __builtin_bit_cast(float, uint32_t(w));
    else return T(w);
}
template <class T> INLINE Word word(T value) { return Word(value); }
INLINE Word word(double value) { return __builtin_bit_cast(Word, value); }
INLINE Word word(float value) { return __builtin_bit_cast(uint32_t, value); }
INLINE float flush(float x) { return std::fpclassify(x) == FP_SUBNORMAL ? std::copysign(0.f, x) : x; }

template <class T> INLINE T lesser(T a, T b) { return b < a || a != a ? b : a; }
template <class T> INLINE T greater(T a, T b) { return b > a || a != a ? b : a; }
template <class T> INLINE T shift_left(T a, uint32_t n) { return n < 8 * sizeof(T) ? a << n : 0; }
template <class T> INLINE T shift_right(T a, uint32_t n) {
    return n < 8 * sizeof(T) ? a >> n : a < 0 ? -1 : 0;
}
template <class T> INLINE T insert_bits(T field, T base, uint32_t start, uint32_t length) {
    T mask = shift_left(T(shift_left(T(1), length) - 1), start);
    return (base & ~mask) | (shift_left(field, start) & mask);
}
template <class T> INLINE T atomic_add(Word address, Word amount) {
    return __atomic_fetch_add((T*)address, T(amount), __ATOMIC_RELAXED);
}
INLINE Word aligned(Word address, Word size) {
    if (address % size) fail("misaligned address");
    return address;
}
