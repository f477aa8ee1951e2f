! Reads an ATLAS9 deck by fixed columns, or a MOOG model by MOOG's rules, and prints every number.
program read_back
  implicit none
  character(200) :: kind, path, card
  character(17) :: word
  character(3) :: switch
  integer :: n, i, j, count, element(99), opacity(20)
  real(8) :: teff, logg, length, scale, abundance(99), layer(7), pradk, speed(6), code(99)

  call get_command_argument(1, kind)
  call get_command_argument(2, path)
  open (1, file=path, status='old', action='read')
  if (kind == 'atlas9') then
    read (1, '(5X,F7.0,9X,F8.5)') teff, logg
    read (1, '(A5)') word
    if (word /= 'TITLE') error stop 'no TITLE'
    read (1, '(13X,20I2)') opacity
    read (1, '(12X,A3,F6.2)') switch, length
    read (1, '(16X,F9.5,17X,2(I2,F8.5)/(17X,6(I3,F7.2)))') scale, (element(i), abundance(i), i=1, 99)
    if (any(element /= [(i, i=1, 99)])) error stop 'elements out of order'
    read (1, '(A10,I3)') word, n
    if (word /= 'READ DECK6') error stop 'no READ DECK6'
    print *, teff, logg, sum(opacity), merge(1, 0, switch == 'ON'), length, scale, abundance, n
    do j = 1, n
      read (1, '(E15.8,F9.1,5E10.3)') layer
      print *, layer
    end do
    read (1, '(5X,E11.4/A5)') pradk, word
    if (word /= 'BEGIN') error stop 'no BEGIN'
    print *, pradk
  else
    read (1, '(A10/A80)') word, card
    if (word /= 'KURUCZ') error stop 'not KURUCZ'
    read (1, '(A80)') card
    read (card(11:), *) n
    if (n > 100) error stop 'too many layers'
    print *, n
    do j = 1, n
      read (1, *) layer(1:5)
      print *, layer(1:5)
    end do
    read (1, '(6E13.0)') speed
    if (speed(2) /= 0) error stop 'the microturbulence leaves its field'
    read (1, '(A80)') card
    read (card(11:), *) count, scale
    if (count > 0) read (1, *) (code(i), abundance(i), i=1, count)
    print *, speed(1), scale, (code(i), abundance(i), i=1, count)
    read (1, '(A80)') card
    read (card(11:), *) count
    if (count /= 0) error stop 'molecules'
  end if
end program read_back
