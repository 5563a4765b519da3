// Calls functions of a library for another process. Arrays lie in a shared file, which is mapped at a known address.
#include <dlfcn.h>
#include <fcntl.h>
#include <sys/mman.h>
#include <unistd.h>

#include <cstdio>

int main(int, char** arguments) {
    void* library = dlopen(arguments[1], RTLD_NOW);
    const int file = open(arguments[2], O_RDWR);
    if (!library || file < 0) return 1;
    std::printf("%ld\n", long(mmap(nullptr, lseek(file, 0, SEEK_END), PROT_READ | PROT_WRITE, MAP_SHARED, file, 0)));
    for (char name[64]; !std::fflush(stdout) && std::scanf("%63s", name) == 1; std::puts("done")) {
        long v[12];
        for (long& value : v)
            if (std::scanf("%ld", &value) != 1) return 1;
        using Function = void(long, long, long, long, long, long, long, long, long, long, long, long);
        reinterpret_cast<Function*>(dlsym(library, name))(v[0], v[1], v[2], v[3], v[4], v[5], v[6], v[7], v[8], v[9], v[10], v[11]);
    }
}
